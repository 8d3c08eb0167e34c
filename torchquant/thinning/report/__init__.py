"""What thinning did, and what its result is worth."""
