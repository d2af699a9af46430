"""From a file to the times of its requests."""
