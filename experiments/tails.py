"""The errors of `Selection.quantile` and `exceedance`, whether their bars cover, and what `keep` costs.

Every target can be sampled exactly, so the truth is from a large sample that `thin` never sees.
"""

import warnings
from collections import defaultdict

import numpy as np
from scipy.spatial.distance import cdist, pdist

import torchquant as tq
from experiments.harm import targets
from experiments.measure import command_line, print_table

LEVELS = np.array([0.025, 0.5, 0.975, 0.99])
RARE = 0.005
DRAWS, REFERENCE = 4000, 50_000
FAILURES = 3  # of the runs with the greatest values
# Each is a function of three whitened projections of a draw, and of standard normal noise.
FUNCTIONS = {
    "linear": lambda u, noise: u[0],
    "exponential": lambda u, noise: np.exp(u[0] / 2),
    "quadratic": lambda u, noise: u[0] + 0.3 * u[1] * u[2],
    "saturating": lambda u, noise: np.tanh(u[0]),
    "hinge": lambda u, noise: np.maximum(u[0], 0),
    "greatest of three": lambda u, noise: u.max(0),
    "noisy": lambda u, noise: u[0] + noise / 2,
    "jump": lambda u, noise: u[0] + 2.0 * (u[1] > 1),
    "oscillating": lambda u, noise: np.sin(3 * u[0]) + 0.3 * u[1],
    "pure noise": lambda u, noise: noise,
}
NARROW = [
    targets.gaussian(8, 0.8),
    targets.student(5, 8),
    targets.banana(4, 0.5),
    targets.log_gamma(12, 3),
    targets.mixture([targets.gaussian(6), targets.gaussian(6, mean=2.0)], [3, 1]),
]
WEIGHTED = tq.Quantiser(tq.EnergyKernel(), strategy=tq.Recombination())
# The targets, the size, the quantiser, and the number of runs that fail.
SETTINGS = {
    "64 runs": (NARROW, 64, None, 0),
    "30 runs": (NARROW, 30, None, 0),
    "weighted": (NARROW, 64, WEIGHTED, 0),
    "d > 100": ([targets.gaussian(120, 0.5), targets.log_gamma(200, 3)], 64, None, 0),
    "failures": (NARROW, 64, None, FAILURES),
}


def errors(selection, reference: np.ndarray, seed: int, count: int, failures: int = 0) -> dict[str, dict]:
    """For `count` random functions of each kind, the signed errors of each method and the stated standard errors.

    Those of quantiles are `[levels, count]`, in the function's deviations. Those of the rare event are probabilities.
    """
    random = np.random.default_rng(seed)
    directions = random.standard_normal((3, reference.shape[1], count))
    whitener = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(reference.T)))).T
    directions = whitener @ (directions / np.linalg.norm(directions, axis=1, keepdims=True))
    projections = [(np.asarray(x) - reference.mean(0)) @ directions for x in (selection.points, reference)]
    found = {}
    for kind, function in FUNCTIONS.items():
        runs, everything = (function(u, random.standard_normal(u.shape[1:])) for u in projections)
        *truth, threshold = np.quantile(everything, [*LEVELS, 1 - RARE], axis=0)
        misses = {
            "own": np.quantile(runs, LEVELS, axis=0, method="hazen") - truth,
            "random": np.quantile(random.choice(everything, len(runs)), LEVELS, axis=0, method="hazen") - truth,
        }
        np.put_along_axis(runs, (-runs).argsort(0)[:failures], np.nan, axis=0)
        value, stated = selection.quantile(runs, LEVELS, nan_policy="omit")
        chance, chance_error = selection.exceedance(runs - threshold, 0, nan_policy="omit")
        found[kind] = {
            key: x / everything.std(0) for key, x in (misses | {"true": value - truth, "stated": stated}).items()
        }
        found[kind] |= {"true chance": chance - RARE, "stated chance": chance_error}
    return found


def joined(results: list[dict]) -> dict[str, np.ndarray]:
    return {key: np.concatenate([result[key] for result in results], axis=-1) for key in results[0]}


def covered(found: dict[str, np.ndarray], suffix: str = "") -> float:
    return float(np.mean(abs(found[f"true{suffix}"]) <= 1.96 * found[f"stated{suffix}"]))


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def extension_cost(draws: np.ndarray) -> float:
    """The energy distance to the whitened draws of 30 extended to 60, over that of a fresh 60."""
    white = draws @ np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)))).T
    within = 2 * pdist(white).sum() / len(white) ** 2

    def energy(selection) -> float:
        points = white[selection.indices]
        return 2 * cdist(points, white).mean() - cdist(points, points).mean() - within

    return energy(tq.thin(draws, 60, keep=tq.thin(draws, 30))) / energy(tq.thin(draws, 60))


def main(quick: bool) -> None:
    results = defaultdict(list)
    for setting, (own_targets, size, quantiser, failures) in SETTINGS.items():
        for seed, target in enumerate(own_targets[:1] if quick else own_targets):
            random = np.random.default_rng(seed)
            selection = tq.thin(target.sample(random, 500 if quick else DRAWS), size, quantiser=quantiser)
            reference = target.sample(random, REFERENCE // (20 if quick else 1))
            for kind, found in errors(
                selection, reference, seed, 1 if quick else 2 if failures else 10, failures
            ).items():
                results[setting, kind].append(found)
                results[setting, "all"].append(found)
    both = {key: joined(found) for key, found in results.items()}

    def row(kind: str) -> list[str]:
        usual = both["64 runs", kind]
        sizes = [f"{root_mean_square(usual[key]):.2f}" for key in ("random", "own", "true", "stated")]
        shares = (f"{covered(both[s, kind]):.0%}, {covered(both[s, kind], ' chance'):.0%}" for s in SETTINGS)
        return [kind, *sizes, *shares]

    print_table(["function", "random", "sample", "`quantile`", "stated", *SETTINGS], map(row, [*FUNCTIONS, "all"]))
    extended = [targets.gaussian(1), *NARROW][: 2 if quick else None]
    samples = (target.sample(np.random.default_rng(0), 500 if quick else DRAWS) for target in extended)
    print_table(["d", "extended / fresh"], ([draws.shape[1], float(extension_cost(draws))] for draws in samples))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tq.TorchquantWarning)
    main(command_line(__doc__).parse_args().quick)
