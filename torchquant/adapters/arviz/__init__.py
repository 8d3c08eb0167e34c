"""ArviZ's `InferenceData` and xarray's containers, in and out. Everything goes by the names of dimensions."""
