"""Which draws to keep, for what, and how many."""
