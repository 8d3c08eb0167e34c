"""Running one architecture with many sets of weights."""
