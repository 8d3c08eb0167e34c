"""Kernels that integrate to zero under a target known only up to a constant."""
