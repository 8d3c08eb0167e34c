"""Discrepancies with their gradients in one pass, for the built-in kernels and their sums.

`families` groups the terms that share distances, and `columns` applies any other lengthscale in torch. The pass is
`compiled` and `witness_loops` on the CPU, and `products` and `partials` on an accelerator. `backward` hands the known
gradients to autograd. `formula` is the same sum in plain torch, for wherever values cannot be read.
"""
