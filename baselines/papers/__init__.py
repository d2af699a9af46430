"""The papers' tables as data, and the experiments that rerun them."""

PAPERS = ("discrete-spsa", "abr", "circuit", "emit", "robust")
SEEDS = 10
