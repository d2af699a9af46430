"""Suites, the runner, the result store and the statistics."""
