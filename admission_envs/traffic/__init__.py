"""Users' own traffic: reading request logs, and fitting an MMPP to them."""
