"""NumPyro's draws, with scores from JAX."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchquant._support.checks import require
from torchquant._support.private_apis import numpyro_has_run, numpyro_model, numpyro_potential, run_arguments
from torchquant.adapters.guides import bound_fit, count_of, with_ratios
from torchquant.adapters.space import Space
from torchquant.adapters.unconstrained import bound, not_a_source, not_run
from torchquant.candidates import Candidates
from torchquant.draws.draws import keeping_warnings
from torchquant.draws.sites import stacked


@keeping_warnings
def from_numpyro(
    source: Any,
    samples: Any = None,
    *,
    params: Any = None,
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    scored: bool = True,
    progress: bool | None = None,
) -> Candidates:
    """Candidates from a finished NumPyro `MCMC` or `SVI`, or from a model and its samples.

    Everything is as in `from_pyro`. Chosen draws are restored as JAX arrays, with their deterministic sites. A run's
    scores are checked against what its sampler stored. If they cannot be made to agree, it warns and gives none.
    An `SVI` needs `params`: the result of its `run`, its state or, if the model has no mutable state, the parameters.

    >>> import numpy as np, numpyro
    >>> def model():
    ...     numpyro.sample("rate", numpyro.distributions.Exponential(1.0))
    >>> tq.adapters.from_numpyro(model, {"rate": np.array([1.0, 3.0])}).scores.round().tolist()
    [[0.0], [-2.0]]
    """
    numpyro = require("numpyro", "numpyro", "from_numpyro")
    from torchquant.adapters.numpyro.density import ModelDensity, PotentialDensity
    from torchquant.adapters.numpyro.runs import read_run
    from torchquant.adapters.numpyro.scorer import numpyro_scorer

    if isinstance(source, numpyro.infer.SVI):
        from torchquant.adapters.numpyro.variational import draw_from, fitted_parameters

        fit = bound_fit(source, model_args, {**source.static_kwargs, **(model_kwargs or {})})
        fitted, count = fitted_parameters(source, params), count_of(samples)
        guide, whole_model = draw_from(*fit, fitted, count, progress)
        scorer = numpyro_scorer(ModelDensity(whole_model, guide.samples))
        return with_ratios(Space(scorer, guide.samples, scored, progress), guide, progress)
    if not callable(source) and not isinstance(source, numpyro.infer.MCMC):
        raise not_a_source("numpyro", source)
    if params is not None:
        raise TypeError("params are those of an SVI's fit; pass the SVI as source, or leave them out")
    if isinstance(samples, list | tuple) and not isinstance(source, numpyro.infer.MCMC):
        samples = stacked(samples, np.stack)

    model, as_sampled = source, False
    if isinstance(source, numpyro.infer.MCMC):
        if not numpyro_has_run(source):
            raise not_run()
        as_sampled = not model_args and not model_kwargs
        if samples is None and as_sampled:
            return read_run(source, scored, progress)
        samples = source.get_samples() if samples is None else samples
        model = numpyro_model(source.sampler)
        run_args, run_kwargs = run_arguments(source)
        model_args = model_args or run_args
        model_kwargs = model_kwargs or run_kwargs
    elif not isinstance(samples, Mapping):
        raise not_a_source("numpyro", source)
    if model is None:
        density: Any = PotentialDensity(numpyro_potential(source.sampler), samples)
    else:
        density = ModelDensity(bound(model, model_args, model_kwargs), samples, as_sampled)
    return Space(numpyro_scorer(density), density.samples, scored, progress, density.nest).draws
