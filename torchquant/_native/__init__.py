"""What compiled loops are made of: Numba's settings, a vector type and threads. It knows nothing of kernels."""
