"""How a model's kernels become machine code. Only this folder uses numba's internals."""
