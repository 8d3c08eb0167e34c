"""Discrepancies with their gradients in one compiled pass, for the built-in kernels on the CPU."""
