"""The engine's sums again, compiled and screened, for the built-in kernels on the CPU."""
