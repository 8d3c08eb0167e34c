"""Thin and repair variational fits, beside the guide's own draws, Pareto smoothed importance sampling and NUTS."""

import time
import warnings
from functools import partial

import arviz
import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide

import torchquant as tq
from experiments.accuracy.comparison import SIZE
from experiments.accuracy.held_out import REFERENCE_DRAWS, REFERENCE_SEED
from experiments.accuracy.models import HELD_OUT, crossed, poisson
from experiments.accuracy.runs import CHAINS, QUICK_DRAWS, numpyro_run
from experiments.measure import print_table

GUIDES = {"mean field": autoguide.AutoNormal, "full rank": autoguide.AutoMultivariateNormal}
STEPS = 10_000
NUTS_DRAWS = 1000


def fitted(model, guide, steps: int) -> tq.Candidates:
    optimiser = numpyro.optim.Adam(lambda step: 0.02 * 0.05 ** (step / steps))
    svi = SVI(model, guide(model), optimiser, Trace_ELBO(num_particles=4))
    return tq.adapters.from_numpyro(svi, params=svi.run(jax.random.key(0), steps, progress_bar=False).params)


def processor_timed(call):
    """JAX and torch use different numbers of threads, so the seconds of all threads are added up."""
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def errors(points: np.ndarray, weights: np.ndarray | None, reference: np.ndarray) -> list[float]:
    """The root mean square errors of the means, in standard deviations, and of the log deviations."""
    mean = np.average(points, 0, weights)
    deviation = np.average((points - mean) ** 2, 0, weights) ** 0.5
    gaps = (mean - reference.mean(0)) / reference.std(0), np.log(deviation / reference.std(0))
    return [float(np.sqrt(np.mean(gap**2))) for gap in gaps]


def by_nuts(model, draws: int) -> tuple[np.ndarray, int]:
    """One chain's draws in unconstrained space, and its scores, counting as long a warm-up."""
    mcmc = MCMC(NUTS(model), num_warmup=draws, num_samples=draws, postprocess_fn=dict, progress_bar=False)
    mcmc.warmup(jax.random.key(1), extra_fields=("num_steps",), collect_warmup=True)
    steps = int(mcmc.get_extra_fields()["num_steps"].sum())
    mcmc.run(jax.random.key(2), extra_fields=("num_steps",))
    return mcmc.get_samples(), steps + int(mcmc.get_extra_fields()["num_steps"].sum())


def compared(model, quick: bool) -> tuple[list[list], list]:
    """A row of accuracy for each guide, and one of cost for the mean-field guide."""
    run = numpyro_run(model, QUICK_DRAWS, 1) if quick else numpyro_run(model, REFERENCE_DRAWS, CHAINS, REFERENCE_SEED)
    reference = tq.adapters.from_numpyro(run, scored=False).points.double().numpy()
    label, accuracy, cost = [model.__name__.replace("_", " "), reference.shape[1]], [], []
    for name, guide in list(GUIDES.items())[: 1 if quick else None]:
        candidates = fitted(model, guide, STEPS // 5 if quick else STEPS)
        selection = tq.thin(candidates, SIZE)
        seconds, repaired = processor_timed(partial(tq.repair, candidates))
        x, moved = candidates.points.double().numpy(), repaired.points.double().numpy()
        smoothed = np.exp(arviz.psislw(candidates.density.log_ratios.numpy().copy())[0])
        cases = (x, None), (x, smoothed), (x[selection.indices], None), (moved, None)
        figures = (f"{value:.2f}" for value in np.transpose([errors(*case, reference) for case in cases]).ravel())
        warned = [job for job, result in (("`thin`", selection), ("`repair`", repaired)) if result.report.warnings]
        accuracy.append([*label, name, f"{selection.report.pareto_k:.2f}", *figures, ", ".join(warned) or "no"])
        cost = cost or [*label, repaired.report.evaluations, f"{seconds:.1f}"]

    seconds, (sites, scores) = processor_timed(partial(by_nuts, model, NUTS_DRAWS // 10 if quick else NUTS_DRAWS))
    x = np.column_stack([np.reshape(sites[name], (len(sites[name]), -1)) for name in candidates.layout.shapes])
    return accuracy, [*cost, scores, f"{seconds:.1f}", *(f"{value:.2f}" for value in errors(x, None, reference))]


def main(quick: bool) -> None:
    with warnings.catch_warnings(action="ignore", category=tq.TorchquantWarning):
        results = [compared(model, quick) for model in ([poisson] if quick else [*HELD_OUT, crossed])]
    methods = ("guide", "PSIS", "`thin`", "`repair`")
    columns = [f"{error}: {method}" for error in ("means", "deviations") for method in methods]
    print_table(["model", "d", "guide", "k", *columns, "warned"], (row for rows, _ in results for row in rows))
    costs = ["`repair`: scores", "seconds", "NUTS: scores", "seconds", "means", "deviations"]
    print_table(["model", "d", *costs], (row for _, row in results))
