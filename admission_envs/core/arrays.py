"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
"""A numpy array of any type."""
Floats = NDArray[np.float64]
"""A numpy array of 64-bit floats."""
Ints = NDArray[np.int64]
"""A numpy array of 64-bit integers."""
Streams = NDArray[np.uint64]
"""A state's random streams, one word each. `streams` makes the array."""
