"""Kernels made of others, by `*` and `on_columns`."""
