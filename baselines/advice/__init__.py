"""From a log to a limit that can be deployed."""
