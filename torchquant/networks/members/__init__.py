"""Every way of giving an ensemble's members."""
