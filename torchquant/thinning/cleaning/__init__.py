"""Which draws are of the target at all, and how much each separated mode should weigh."""
