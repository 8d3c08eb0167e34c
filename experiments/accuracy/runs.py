"""Finished NUTS runs. They are kept in `experiments/cache`, which must be emptied when a model changes."""

import pickle
from collections.abc import Callable
from typing import Any

import jax
import numpyro.infer
import pyro.infer

from experiments.models import chains

CHAINS = 4
DRAWS = 1024  # in each chain
QUICK_DRAWS = 600
WARM_UP = 500  # steps, or as many as there are draws if that is fewer
ACCEPTANCE = {"horseshoe": 0.95}  # at the usual 0.8 it diverges


def numpyro_run(model: Callable[[], None], draws: int, count: int = CHAINS, seed: int = 0) -> numpyro.infer.MCMC:
    def sample():
        kernel = numpyro.infer.NUTS(model, target_accept_prob=ACCEPTANCE.get(model.__name__, 0.8))
        mcmc = numpyro.infer.MCMC(
            kernel,
            num_warmup=min(WARM_UP, draws),
            num_samples=draws,
            num_chains=count,
            chain_method="sequential",
            progress_bar=False,
        )
        mcmc.run(jax.random.key(seed), extra_fields=("potential_energy",))
        return mcmc

    return _cached(f"numpyro-{model.__name__}-{count}x{draws}-{seed}", sample)


def pyro_run(model: Callable[[], None], draws: int) -> pyro.infer.MCMC:
    def sample():
        pyro.set_rng_seed(0)
        mcmc = pyro.infer.MCMC(pyro.infer.NUTS(model), draws, warmup_steps=min(150, draws), disable_progbar=True)
        mcmc.run()
        return mcmc

    return _cached(f"pyro-{model.__name__}-{draws}", sample)


def _cached(name: str, sample: Callable[[], Any]) -> Any:
    path = chains.CACHE / f"{name}.pickle"
    if not path.exists():
        chains.CACHE.mkdir(exist_ok=True)
        unfinished = path.with_suffix(".partial")
        unfinished.write_bytes(pickle.dumps(sample()))
        unfinished.rename(path)
    return pickle.loads(path.read_bytes())
