"""From cells of text to times, durations and classes."""
