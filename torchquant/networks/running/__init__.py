"""Running one architecture with many sets of weights.

`runner` loads each member into a `worker`, which is a private copy of the model that is put back as it was after every
pass. So a pass is right whatever the model does. `tracing` and `planning` study one pass, to check the model and to
choose between `vmap` and a loop. `recording` runs the members for `torch.compile` and `torch.export`.
"""
