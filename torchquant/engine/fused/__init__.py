"""The engine's sums again, compiled, for built-in kernels and users' radial profiles on the CPU.

The loops in `sweeps` read a kernel as a table of terms, so one compilation serves every kernel, sum and dimension. A
table with products, or with a user's profile, is compiled apart so that it costs the others nothing.
"""
