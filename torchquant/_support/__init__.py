"""Checks, conversion and other small helpers that know nothing of kernels."""
