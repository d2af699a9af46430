import os
import sys

# `python -m` puts the current folder first, where a user's queue.py or statistics.py would hide the standard one.
if sys.path[0] == os.getcwd() and not __file__.startswith(os.path.join(os.getcwd(), "baselines")):
    del sys.path[0]

from baselines.cli import main

main()
