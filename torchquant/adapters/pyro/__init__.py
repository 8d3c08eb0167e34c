"""Pyro's draws and modules. Only `density` and `module` import Pyro when they are imported."""
