"""Moving the chosen members until they predict like the whole ensemble."""
