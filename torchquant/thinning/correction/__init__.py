"""Weights that undo a sampler's bias, and the checks that say when they cannot be trusted."""
