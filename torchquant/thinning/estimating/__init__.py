"""Means, quantiles and probabilities of any function, with error bars, from its values at a summary's points."""
