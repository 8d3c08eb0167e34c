"""The members of an ensemble, the probes that they are run on, and their predictions."""
