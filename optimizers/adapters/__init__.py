"""General-purpose libraries as optimizers."""

from optimizers.adapters.ask_tell import Searcher, ask_and_tell

__all__ = ["Searcher", "ask_and_tell"]
