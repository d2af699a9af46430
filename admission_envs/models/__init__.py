"""One module a model: its settings, step, observation and policy classes."""
