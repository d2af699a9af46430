"""General-purpose libraries as optimizers."""

from optimizers.adapters.ask_tell import Searcher, ask_and_tell
from optimizers.adapters.minimizer import from_minimizer

__all__ = ["Searcher", "ask_and_tell", "from_minimizer"]
