"""Discrepancies with their gradients in one pass, for the built-in kernels and their sums."""
