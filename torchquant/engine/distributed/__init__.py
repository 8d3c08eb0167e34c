"""The engine's pool again, spread over the ranks of a process group."""
