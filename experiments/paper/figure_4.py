"""Figure 4: KSD against the number of evaluations of the density or its gradient, on the Goodwin oscillator.

Every method starts at the true parameters, is given the curvature at the mode, and has its step tuned on seeds of its
own. Starting at the mode would spoil the tuning, since there a chain that never moves has a low KSD.
"""

import numpy as np
from scipy.optimize import minimize

import torchquant as tq
from experiments.measure import print_table
from experiments.models.chains import curvature_root, scores_along
from experiments.models.odes import goodwin
from experiments.paper.baselines import METHODS, Counted, Run
from experiments.paper.figures import options, panels, save

KERNEL = tq.SteinKernel(tq.IMQKernel(0.15**0.5))
SCALES = 2.0 ** np.arange(-7, 1.5)
SIZE = 100


def evaluations_per_point(name: str) -> int:
    """The paper's inner chains of 20 steps, 200 iterations of SVGD, and batches ten times their block."""
    return 200 if name == "SVGD" else 10 if name.startswith(("OPT", "B-")) else 20


def attempt(posterior, start, root, name: str, size: int, scale: float, seed: int, each: int) -> tuple[int, float]:
    target = Counted(posterior)
    points = METHODS[name](Run(target, KERNEL, start, root, size, size * each, scale, np.random.default_rng(seed)))
    scores = scores_along(posterior, points)
    return target.evaluations, float(tq.ksd(points, scores, KERNEL)) if np.isfinite(scores).all() else np.inf


def main(arguments) -> None:
    sizes, seeds, scales = ([10], 1, SCALES[3:4]) if arguments.quick else ([10, 30, 100, 300], 5, SCALES)
    posterior = goodwin()
    start = np.log(posterior.truth)
    setting = posterior, start, curvature_root(posterior, mode_near(posterior, start))
    figure, axes = panels(1, 1, (8.5, 5.2))
    table = []
    for name in METHODS:
        each, pilot = evaluations_per_point(name), min(SIZE, sizes[-1])

        def pilot_error(scale, name=name, each=each, pilot=pilot):
            return sum(
                np.log(attempt(*setting, name, pilot, scale, 100 + seed, each)[1]) for seed in range(min(2, seeds))
            )

        scale = min(scales, key=pilot_error)
        runs = [[attempt(*setting, name, size, scale, seed, each) for size in sizes] for seed in range(seeds)]
        evaluations, ksd = np.exp(np.log(runs).mean(0)).T
        style = {"color": "black", "linestyle": "-" if "100" in name else "--"} if name.startswith("OPT") else {}
        axes.loglog(evaluations, ksd, marker="o", markersize=3, label=name, **style)
        at_budget = np.exp(np.interp(np.log(2000), np.log(evaluations), np.log(ksd)))
        table.append([name, scale, round(evaluations[sizes.index(pilot)]), ksd[sizes.index(pilot)], at_budget])
    axes.set(
        xlabel="evaluations of the density or its gradient",
        ylabel="KSD",
        title=f"Goodwin oscillator: {', '.join(map(str, sizes))} points",
    )
    figure.legend(loc="outside right upper")
    print_table(
        ["method", "tuned step", f"evaluations for {pilot} points", "their KSD", "KSD at 2000 evaluations"], table
    )
    save(figure, "figure-4", arguments)


def mode_near(posterior, x: np.ndarray) -> np.ndarray:
    return minimize(lambda x: -posterior.log_prob(x), x, jac=lambda x: -posterior.score(x), method="BFGS").x


if __name__ == "__main__":
    main(options(__doc__).parse_args())
