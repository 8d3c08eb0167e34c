"""`repair` of a mean-field fit beside Pyro's NUTS, and its time and memory as the dimension grows."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy.stats import zscore
from sklearn.datasets import load_breast_cancer

import torchquant as tq
from experiments.measure import in_new_process, print_table, private_megabytes, timed, watched

DRAWS = 1000  # of NUTS, after half as many steps of warm-up


def logistic(x, y):
    slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0).expand([x.shape[1]]).to_event(1))
    with pyro.plate("data", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ slopes), obs=y)


def beside_pyro(quick: bool):
    features, labels = load_breast_cancer(return_X_y=True)
    data = torch.tensor(np.c_[np.ones(len(labels)), zscore(features)]).float(), torch.tensor(labels).float()
    pyro.set_rng_seed(0)
    svi = SVI(logistic, AutoNormal(logistic), pyro.optim.Adam({"lr": 0.02}), Trace_ELBO())
    fitting, _ = timed(lambda: [svi.step(*data) for _ in range(100 if quick else 1500)])
    draws = 20 if quick else DRAWS
    mcmc = MCMC(NUTS(logistic), draws, warmup_steps=draws // 2, disable_progbar=True)
    sampling, _ = timed(lambda: mcmc.run(*data))
    reading, guide = timed(lambda: tq.adapters.from_pyro(svi, model_args=data), 3)
    repairing, repaired = timed(lambda: tq.repair(guide), 3)

    reference = mcmc.get_samples()["slopes"]
    for name, seconds, x in (
        ("Pyro's NUTS", sampling, reference),
        ("`AutoNormal`", fitting, guide.points),
        ("`repair`, with its adapter", reading + repairing, repaired.samples["slopes"]),
    ):
        gaps = (x.mean(0) - reference.mean(0)) / reference.std(0), (x.std(0) / reference.std(0)).log()
        yield [name, seconds, sampling / seconds, *(f"{gap.square().mean().sqrt():.3f}" for gap in gaps)]


def in_dimension(width: int) -> list:
    """Unit normals that share half of their variance, from the mean-field guide that fits them best."""

    def log_prob(x):
        return x.sum(1).square() / (width + 1) - x.square().sum(1)

    guide, results = torch.randn(2000, width, generator=torch.Generator().manual_seed(0)) / 2**0.5, []
    before = private_megabytes()
    seconds, peak = watched(lambda: results.append(tq.repair(guide, log_prob=log_prob)))
    x, report = results[0].samples, results[0].report
    errors = (f"{gap.square().mean().sqrt():.3f}" for gap in (x.mean(0), x.std(0).log()))
    return [width, report.evaluations, seconds, round(peak - before), *errors, "yes" if report.warnings else "no"]


def main(quick: bool) -> None:
    with pyro.get_param_store().scope():
        print_table(["method", "seconds", "speed over NUTS", "means", "deviations"], beside_pyro(quick))
    rows = (in_new_process(in_dimension, width) for width in ([10] if quick else [100, 1000, 10_000]))
    print_table(["d", "scores", "seconds", "MB", "means", "deviations", "warned"], rows)
