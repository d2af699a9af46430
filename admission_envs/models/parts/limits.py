"""Size limits that several models share."""

MAX_BATCH = 10**4  # The mean of a Poisson count, which has a table of about that length.
MAX_DELAY = 10**4  # In periods.
