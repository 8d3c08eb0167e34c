"""The engine's sums again, compiled and screened, for built-in kernels and users' radial profiles on the CPU."""
