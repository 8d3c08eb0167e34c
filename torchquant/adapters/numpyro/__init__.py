"""NumPyro's draws. Only `density` imports NumPyro and JAX when it is imported."""
