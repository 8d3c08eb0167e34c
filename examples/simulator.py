"""Push a posterior through a slow simulator, for an interval and a risk. Needs emcee and Matplotlib."""

import argparse
import time

import emcee
import numba
import numpy as np
from matplotlib import pyplot

import torchquant as tq

# Thousands of pelts taken by the Hudson's Bay Company in each year from 1900 to 1920.
HARES = [30, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22, 25.4, 27.1]
HARES += [40.3, 57, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7]
LYNX = [4, 6.1, 9.8, 35.2, 59.4, 41.7, 19, 13, 8.3, 9.1, 7.4, 8, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6]
PELTS = np.column_stack([HARES, LYNX])

RATES = ["birth", "predation", "death", "conversion"]
NAMES = [*RATES, "first_hares", "first_lynx", "hare_noise", "lynx_noise"]
GUESS = np.log([0.55, 0.028, 0.8, 0.024, 34, 6, 0.25, 0.25])
PRIOR_MEANS = np.log([1, 0.05, 1, 0.05, 10, 10, 0.4, 0.4])  # of the logarithms, whose deviations are 1
WALKERS, BURN_IN, STRIDE = 40, 500, 40
OUTPUTS = ["most hares", "fewest hares", "most lynx", "fewest lynx"]
YEARS, HARE_ROAMING, LYNX_ROAMING = 10, 0.001, 0.01  # invented for the simulator, in ranges² a year
LIMIT, INTERVAL = 90, [0.025, 0.975]  # thousands of hares, and the ends of a 95% interval
REPEATS = 200


@numba.njit
def log_likelihood(birth, predation, death, conversion, hares, lynx, hare_noise, lynx_noise):
    """Lotka and Volterra's equations, solved by leapfrog, with log-normal errors."""
    total, step = 0.0, 1 / 20
    for year in range(len(PELTS)):
        total -= (np.log(PELTS[year, 0] / hares) / hare_noise) ** 2 / 2 + np.log(hare_noise)
        total -= (np.log(PELTS[year, 1] / lynx) / lynx_noise) ** 2 / 2 + np.log(lynx_noise)
        for _ in range(20):
            hares *= np.exp((birth - predation * lynx) * step / 2)
            lynx *= np.exp((conversion * hares - death) * step)
            hares *= np.exp((birth - predation * lynx) * step / 2)
    return total


def log_posterior(logs):
    return [log_likelihood(*values) for values in np.exp(logs).tolist()] - ((logs - PRIOR_MEANS) ** 2).sum(1) / 2


def sample(count):
    """A dict of `[walker, draw]` arrays."""
    start = GUESS + 0.05 * np.random.default_rng(0).standard_normal((WALKERS, len(NAMES)))
    sampler = emcee.EnsembleSampler(WALKERS, len(NAMES), log_posterior, moves=emcee.moves.DEMove(), vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(0).get_state())
    sampler.run_mcmc(state, BURN_IN + STRIDE * (count // WALKERS))
    return dict(zip(NAMES, np.exp(sampler.get_chain(discard=BURN_IN, thin=STRIDE)).T, strict=True))


@numba.njit
def roam(field, change, rate):
    """One step of diffusion, in which nothing crosses the border."""
    last = len(field) - 1
    for row in range(last + 1):
        for column in range(last + 1):
            around = field[max(row - 1, 0), column] + field[min(row + 1, last), column]
            around += field[row, max(column - 1, 0)] + field[row, min(column + 1, last)]
            change[row, column] = rate * (around - 4 * field[row, column])


@numba.njit
def advance(state, change, totals, birth, predation, death, conversion):
    step, cells = YEARS / len(totals), state.shape[1]
    for moment in range(len(totals)):
        roam(state[0], change[0], HARE_ROAMING * cells**2 * step)
        roam(state[1], change[1], LYNX_ROAMING * cells**2 * step)
        all_hares = all_lynx = 0.0
        for row in range(cells):
            for column in range(cells):
                hares, lynx = state[0, row, column], state[1, row, column]
                hares += change[0, row, column] + (birth - predation * lynx) * hares * step
                lynx += change[1, row, column] + (conversion * hares - death) * lynx * step
                state[0, row, column], state[1, row, column] = hares, lynx
                all_hares += hares
                all_lynx += lynx
        totals[moment, 0], totals[moment, 1] = all_hares / cells**2, all_lynx / cells**2


def simulate(rates, cells, steps):
    """Cull 90% of the lynx in a quarter of a square range, and let both species breed and roam.

    Returns the four `OUTPUTS`, and then the hares at the end of each quarter of a year.
    """
    state = PELTS[-1, :, None, None] * np.ones((cells, cells))
    state[1, : cells // 2, : cells // 2] /= 10
    totals = np.empty((YEARS * steps, 2))
    advance(state, np.empty_like(state), totals, *rates)
    hares, lynx = totals[steps:].T  # after the first year
    return hares.max(), hares.min(), lynx.max(), lynx.min(), *totals[steps // 4 - 1 :: steps // 4, 0]


def simulate_each(draws, cells=32, steps=200):
    rates = np.column_stack([np.ravel(draws[name]) for name in RATES])
    return np.array([simulate(row, cells, steps) for row in rates])


def rough(draws):
    """The same simulator on a coarse grid, with 1/640 of the arithmetic."""
    return simulate_each(draws, cells=4, steps=20)[:, :4]


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def summary(outputs):
    quantiles = np.quantile(outputs, [0.05, 0.95], axis=-2, method="hazen")
    return np.stack([outputs.mean(-2), outputs.std(-2), *quantiles], axis=-2)


def error(outputs):
    """The worst of each output's mean, deviation and 5% and 95% quantile, in standard deviations."""
    return np.abs((summary(outputs) - truth) / truth[1]).max((-2, -1))


def random_errors(size):
    generator = np.random.default_rng(size)
    subsets = [generator.choice(len(everything), size, replace=False) for _ in range(REPEATS)]
    return error(everything[subsets])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=4000)
parser.add_argument("--tolerance", type=float, default=0.1)
parser.add_argument("--focus", choices=["rates", "rough", "none"], default="rough")
parser.add_argument("--seed", type=int, default=0, help="of the thinning")
arguments = parser.parse_args()

posterior = sample(arguments.draws)
simulate(np.exp(GUESS[:4]), 4, 20)  # so that compiling it is not timed

# All that a user need do.
focus = {"rates": RATES, "rough": rough, "none": None}[arguments.focus]
small, thinning_time = timed(
    tq.thin, posterior, focus=focus, tolerance=arguments.tolerance, group_by_chain=True, seed=arguments.seed
)
first, forecast_time = timed(simulate_each, small.points)
more = tq.thin(posterior, 2 * len(small), keep=small, focus=focus, group_by_chain=True, seed=arguments.seed)
both = np.vstack([first, simulate_each({name: values[len(small) :] for name, values in more.points.items()})])
answers = [
    (chosen.estimate(runs[:, 0]), chosen.quantile(runs[:, 0], INTERVAL), chosen.exceedance(runs[:, 0], LIMIT))
    for chosen, runs in [(small, first), (more, both)]
]
band = more.quantile(both[:, 4:], INTERVAL).mean
print(small.report)

# The rest is the judge: the simulator on every draw.
everything, full_time = timed(simulate_each, posterior)
forecast, everything, paths = first[:, :4], everything[:, :4], everything[:, 4:]
sketch, sketch_time = timed(rough, posterior)
truth = summary(everything)
call_time = full_time / len(everything)
sizes = np.geomspace(10, len(everything), 60).round().astype(int)
low, typical, high = np.quantile([random_errors(size) for size in sizes], [0.1, 0.5, 0.9], axis=1)
matched = round(np.interp(-error(forecast), -np.minimum.accumulate(typical), sizes))

print(f"\n{OUTPUTS[0]:24}" + "".join(f"{name:>20}" for name in ["mean", "2.5%", "97.5%", f"chance over {LIMIT}"]))
for runs, answer in zip((first, both), answers, strict=True):
    cells = (
        f"{value:.4g} ± {error:.2g}" for value, error in zip(*map(np.hstack, zip(*answer, strict=True)), strict=True)
    )
    print(f"{f'from {len(runs)} runs':24}" + "".join(f"{cell:>20}" for cell in cells))
for name, peaks in [(f"the {len(first)} runs alone", first[:, 0]), ("every draw", everything[:, 0])]:
    figures = peaks.mean(), *np.quantile(peaks, INTERVAL), np.mean(peaks > LIMIT)
    print(f"{name:24}" + "".join(f"{figure:20.4g}" for figure in figures))

print(f"\n{'':24}{'calls':>8}{'error':>8}{'CPU s':>8}")
for name, calls, worst, seconds in [
    ("thinned", len(small), error(forecast), thinning_time + forecast_time),
    ("random, as many", len(small), np.median(random_errors(len(small))), len(small) * call_time),
    ("random, as accurate", matched, np.median(random_errors(matched)), matched * call_time),
    ("every draw", len(everything), 0, full_time),
    ("every draw, coarse grid", 0, error(sketch), sketch_time),
]:
    print(f"{name:24}{calls:8}{worst:8.3f}{seconds:8.2f}")
print(f"Thinning took {thinning_time:.2f} s of its row, and a call takes {1000 * call_time:.1f} ms")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
years = np.arange(1, paths.shape[1] + 1) / 4
left.fill_between(years, *band, color="C3", alpha=0.3, linewidth=0, label=f"from {len(more)} runs")
left.plot(years, np.quantile(paths, INTERVAL, axis=0).T, "k--", linewidth=0.8, label=[f"from all {len(paths)}", None])
left.axhline(LIMIT, color="0.4", linewidth=0.8, linestyle=":", label="the limit")
left.set(xlabel="years after the cull", ylabel="hares (thousands)", title="The forecast's 95% interval")
left.legend(loc="center right")
right.fill_between(sizes[:-1], low[:-1], high[:-1], color="0.88", label="random draws, 10% to 90%")
right.loglog(sizes[:-1], typical[:-1], color="0.4", label="random draws, median")
right.plot([len(small), matched], [error(forecast)] * 2, ":", color="C3")
right.plot(len(small), error(forecast), "o", color="C3", label="thinned draws")
right.set(xlabel="simulator calls", ylabel="worst error (standard deviations)")
right.set_title(f"{len(small)} calls do the work of {matched}")
right.legend()
figure.savefig("simulator.png", dpi=110)
print("\nSaved simulator.png")
