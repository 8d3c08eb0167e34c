"""Containers of samples as named, flat arrays, and back."""
