"""Five posteriors from the Stan developers' posteriordb, written in Pyro, and their reference draws."""

import json
import zipfile
from collections import defaultdict
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

RUNGE_KUTTA_STEPS = 50  # to a year


def eight_schools(data):
    with pyro.plate("schools", len(data["y"])):
        eta = pyro.sample("eta", dist.Normal(0.0, 1.0))
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    pyro.sample("y", dist.Normal(mu + tau * eta, data["sigma"]).to_event(1), obs=data["y"])


def kidiq(data):
    beta = pyro.sample("beta", dist.ImproperUniform(dist.constraints.real_vector, (), (4,)))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    school, iq = data["mom_hs"], data["mom_iq"]
    mean = beta[0] + beta[1] * school + beta[2] * iq + beta[3] * school * iq
    pyro.sample("kid_score", dist.Normal(mean, sigma).to_event(1), obs=data["kid_score"])


def sblrc(data):
    beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([data["X"].shape[1]]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(10.0))
    pyro.sample("y", dist.Normal(data["X"] @ beta, sigma).to_event(1), obs=data["y"])


def diamonds(data):
    centred = (data["X"] - data["X"].mean(0))[:, 1:]
    b = pyro.sample("b", dist.Normal(0.0, 1.0).expand([centred.shape[1]]).to_event(1))
    intercept = pyro.sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
    sigma = pyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
    pyro.sample("Y", dist.Normal(intercept + centred @ b, sigma).to_event(1), obs=data["Y"])


def hudson_lynx_hare(data):
    theta = pyro.sample("theta", dist.ImproperUniform(dist.constraints.positive, (), (4,)))
    prior = dist.Normal(theta.new_tensor([1, 0.05, 1, 0.05]), theta.new_tensor([0.5, 0.05, 0.5, 0.05]))
    pyro.factor("truncated_prior", prior.log_prob(theta).sum())
    state = pyro.sample("z_init", dist.LogNormal(theta.new_full((2,), 10).log(), 1.0).to_event(1))
    sigma = pyro.sample("sigma", dist.LogNormal(theta.new_full((2,), -1), 1.0).to_event(1))
    growth, meeting = torch.stack([theta[0], -theta[2]]), torch.stack([-theta[1], theta[3]])

    def change(populations):
        return (growth + meeting * populations.flip(0)) * populations / RUNGE_KUTTA_STEPS

    path = [state]
    for step in range(1, len(data["y"]) * RUNGE_KUTTA_STEPS + 1):
        first = change(state)
        second = change(state + first / 2)
        third = change(state + second / 2)
        state = state + (first + 2 * (second + third) + change(state + third)) / 6
        if step % RUNGE_KUTTA_STEPS == 0:
            path.append(state)
    observed = torch.cat([data["y_init"][None], data["y"]])
    pyro.sample("y", dist.LogNormal(torch.stack(path).log(), sigma).to_event(2), obs=observed)


POSTERIORS = {
    "diamonds-diamonds": diamonds,
    "eight_schools-eight_schools_noncentered": eight_schools,
    "hudson_lynx_hare-lotka_volterra": hudson_lynx_hare,
    "kidiq-kidscore_interaction": kidiq,
    "sblrc-blr": sblrc,
}


def load(checkout: Path, posterior: str) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """A posterior's data, and its `[chain × draw, ...]` reference draws by site."""
    root = checkout / "posterior_database"
    data = _read(root / "data/data", posterior.partition("-")[0])
    chains = _read(root / "reference_posteriors/draws/draws", posterior)
    columns = defaultdict(list)
    for name in chains[0]:
        columns[name.partition("[")[0]].append([draw for chain in chains for draw in chain[name]])
    draws = {name: torch.tensor(values, dtype=torch.float64).T.squeeze(1) for name, values in columns.items()}
    if POSTERIORS[posterior] is eight_schools:  # the database stores θ = μ + τη
        draws["eta"] = (draws.pop("theta") - draws["mu"][:, None]) / draws["tau"][:, None]
    return {name: torch.tensor(values, dtype=torch.float64) for name, values in data.items()}, draws


def _read(folder: Path, name: str):
    with zipfile.ZipFile(folder / f"{name}.json.zip") as archive:
        return json.loads(archive.read(f"{name}.json"))
