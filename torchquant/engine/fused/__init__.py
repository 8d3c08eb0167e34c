"""The engine's sums again, compiled, for built-in kernels and users' radial profiles on the CPU."""
