"""General-purpose libraries as optimizers."""
