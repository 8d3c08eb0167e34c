"""Stein kernels, which integrate to zero under a target whose density is known only up to a constant.

`kernel` and `gradient_free` hold the public classes. The other modules apply the Stein operator to a base kernel:

- `operator` does so for any base kernel by autograd, in forward mode or else by `reverse`.
- `reverse` joins, by the chain rule, the parts that `cuts` finds in a kernel and `inner` differentiates.
- `limits`, `smooth_distances` and `origin` deal with distances of zero, where autograd fails.
- `jet` combines the derivatives of the parts of a sum or a product.

Throughout, the score s is the gradient of the target's log density, and a "row" is a point followed by its score.
"""
