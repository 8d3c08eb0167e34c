"""The means of a product of Gaussian kernels, which is the Gaussian kernel whose metric is the sum of theirs."""

import itertools
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant.kernels import GaussianKernel
from torchquant.kernels.base import ProductKernel
from torchquant.kernels.interface import built_in_terms
from torchquant.kernels.lengthscale import divide
from torchquant.kernels.terms import Form, Term
from torchquant.targets.marginals import closed_form_on
from torchquant.targets.registry import no_closed_form, register_kernel_mean


class Factor(NamedTuple):
    """A Gaussian kernel on some columns."""

    columns: list[int]
    lengthscale: Tensor


@register_kernel_mean(ProductKernel, Distribution)
def _product_mean(kernel: ProductKernel, distribution: Distribution, x: Tensor) -> tuple[Any, Any]:
    sums = [built_in_terms(factor) or [] for factor in kernel.kernels]
    forms = {factor.form for terms in sums for term in terms for factor in (term, *term.cofactors)}
    if not all(sums) or forms != {Form.GAUSSIAN}:
        raise no_closed_form("this product of kernels", distribution)
    means: Any = 0
    double_integral: Any = 0
    for terms in itertools.product(*sums):
        product = reduce(Term.times, terms)
        columns, lengthscale = _merged([_as_factor(term, x.shape[1]) for term in (product, *product.cofactors)], x)
        part_means, part_double_integral = closed_form_on(columns, GaussianKernel(lengthscale), distribution, x)
        means = means + product.scale * part_means
        double_integral = double_integral + product.scale * part_double_integral
    return means, double_integral


def _as_factor(term: Term, dimension: int) -> Factor:
    """A term's features only choose columns, so a row of the columns' numbers shows which."""
    numbers = torch.arange(dimension, device="cpu")[None]
    return Factor((numbers if term.features is None else term.features(numbers))[0].tolist(), term.lengthscale)


def _merged(factors: list[Factor], like: Tensor) -> Factor:
    """The one Gaussian kernel that is the product of these."""
    columns = sorted({column for factor in factors for column in factor.columns})
    if all(factor.lengthscale.ndim < 2 for factor in factors):
        metric = like.new_zeros(like.shape[1])
        for own, lengthscale in factors:
            metric[own] += lengthscale.to(like) ** -2
        return Factor(columns, metric[columns].rsqrt())
    identity = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)[columns]
    # Stacked, these map a gap to a vector whose squared length is the sum of the factors' squared distances.
    root = torch.cat([divide(identity[:, own], lengthscale).T for own, lengthscale in factors])
    return Factor(columns, torch.linalg.inv(torch.linalg.qr(root).R))
