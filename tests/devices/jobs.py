"""Every public job, with the most work that it may ask of a device. To add a job, add a line to `JOBS`."""

import copy
import io
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import nn
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, Normal, Uniform

import torchquant as tq
from tests.machines import KERNELS, SOLVERS, STRATEGIES, log_prob, stein
from tests.reference import normal

SIZE = 40  # of a greedy selection, large enough for the work at each point to show beside the set-up


class Inputs:
    """What the jobs start from. It is put on the device before anything is counted."""

    def __init__(self, device):
        self.device = device
        self.few = normal(12, 2).to(device)
        self.x = normal(300, 2).to(device)
        self.y = normal(200, 2, seed=1).to(device) + 0.2
        self.many = normal(3000, 8).to(device)
        self.long = normal(100_000, 8).float().to(device)
        self.chain = self.x.repeat_interleave(torch.arange(300).to(device) % 3 + 1, dim=0)
        self.grid = torch.cartesian_prod(*[torch.arange(-4.0, 5.0)] * 2).to(device)
        self.chains = normal(4, 500, 3).to(device) + 0.1

        zeros, identity = self.x.new_zeros(2), torch.eye(2).to(self.x)
        self.targets = {
            "normal": Normal(zeros, 1.0),
            "correlated": MultivariateNormal(zeros, identity + 1),
            "box": Uniform(zeros - 1, zeros + 1),
            "mixture": MixtureSameFamily(Categorical(zeros + 1), MultivariateNormal(self.x[:2], identity)),
            "samples": tq.Empirical(self.y, self.y[:, 0].abs()),
        }

        self.probes = normal(64, 2, seed=2).to(device)
        self.model = network(2, 8, 2).to(device)
        self.members = (normal(42) + normal(24, 42, seed=1) / 4).to(device)
        self.fine_tuned = network(2, 512, 512, 2).to(device)
        self.fine_tuned[:-1].requires_grad_(False)
        self.heads = (normal(24, 1026) / 20).to(device)


def network(*widths):
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.Tanh())]
    model = nn.Sequential(*layers[:-1]).double()
    count = sum(parameter.numel() for parameter in model.parameters())
    nn.utils.vector_to_parameters(normal(count) / max(widths) ** 0.5, model.parameters())
    return model


class Job(NamedTuple):
    """`run(prepare(inputs))` returns tensors, or tuples of them. Only the work of `run` is counted."""

    run: Callable
    operations: int
    waits: int
    uploads: int
    prepare: Callable = lambda inputs: inputs
    limits: dict = {}  # noqa: RUF012 (on any other field of `Work`)
    tolerance: float = 1e-6


def parts(selection):
    return selection.indices, selection.points, selection.weights, selection.history


def select(kernel, on, points="x", size=SIZE, target=None, **options):
    return parts(tq.Quantiser(kernel(), on.targets.get(target), **options)(getattr(on, points), size))


def scored(on, points="x", size=SIZE, **options):
    points = getattr(on, points)
    return parts(tq.Quantiser(tq.SteinKernel(tq.IMQKernel()), **options)(points, size, scores=-points))


def with_kernel(name, on):
    proxied = partial(tq.GradientFreeSteinKernel, tq.IMQKernel(), log_prob=log_prob, proxy=on.targets["correlated"])
    kernel = proxied if name == "gradient-free" else KERNELS[name]
    return kernel()(on.few, on.x), kernel().diag(on.x), select(kernel, on, size=10)


def with_strategy(name, on):
    return select(stein, on, size=8, strategy=STRATEGIES[name])


def with_solver(name, on):
    return select(stein, on, "few", 4, strategy=tq.Simultaneous(SOLVERS[name]))


def thin(on, **options):
    return tq.thin(on.chains, 30, **options)


def thinned(on, **options):
    selection = thin(on, **options)
    return selection.indices, selection.points, selection.weights


def stream(on):
    first, second = (tq.StreamingQuantiser(stein(), 8, capacity=64) for _ in range(2))
    first.update(on.x)
    second.load_state_dict(torch.load(saved(first), weights_only=True))
    second.update(on.y)
    return parts(second.selection())


def saved(holder):
    file = io.BytesIO()
    torch.save(holder.state_dict(), file)
    file.seek(0)
    return file


def significance(result):
    return float(result.statistic), float(result.p_value)


def as_normal(output):
    return Normal(output[:, 0], output[:, 1].sigmoid() + 0.1)


def compress(on, output="logits", **options):
    transform = as_normal if output == "distribution" else None
    return tq.compress_ensemble(
        on.model, on.members, 4, inputs=on.probes, output=output, transform=transform, **options
    )


def compressed(on, **options):
    return compress(on, **options).predict(on.probes)


def serving(output):
    return lambda on: (compress(on, output), on.probes)


def watching(on, **options):
    """A callback on a model that is frozen but for its last layer, which has taken its first snapshot."""
    model = copy.deepcopy(on.fine_tuned)
    callback = tq.EnsembleCallback(model, 3, inputs=on.probes, output="logits", capacity=8, **options)
    callback.step()
    return callback, on


def snapshots(callback, on):
    for head in on.heads:
        nn.utils.vector_to_parameters(head, callback.model[-1].parameters())
        callback.step()
    return callback.held


def watched(on, **options):
    callback, _ = watching(on, **options)
    snapshots(callback, on)
    return callback, on


def resumed(callback, on):
    second = tq.EnsembleCallback(callback.model, 3, inputs=on.probes, output="logits", capacity=8)
    second.load_state_dict(torch.load(saved(callback), weights_only=True))
    return second.ensemble().predict(on.probes)


JOBS = {
    # Greedy selection
    "greedy KSD": Job(scored, 2200, 177, 260),
    "greedy KSD, unique": Job(partial(scored, unique=True), 2300, 177, 260),
    "greedy KSD, long": Job(partial(scored, points="long"), 12000, 180, 1000),
    "greedy KSD, repeats": Job(partial(scored, points="chain"), 2200, 178, 260),
    "greedy KSD, unique repeats": Job(partial(scored, points="chain", unique=True), 2300, 178, 260),
    "greedy KSD, ties": Job(partial(scored, points="grid"), 2300, 177, 260),
    "greedy KSD, refined": Job(partial(scored, refine=2), 6500, 520, 780),
    "greedy MMD": Job(partial(select, tq.GaussianKernel), 910, 182, 131),
    "greedy MMD, unique": Job(partial(select, tq.GaussianKernel, unique=True), 1000, 182, 131),
    "greedy MMD, many": Job(partial(select, tq.EnergyKernel, points="many"), 8400, 181, 510),
    "greedy MMD, ties": Job(partial(select, tq.GaussianKernel, points="grid", unique=True), 1100, 182, 131),
    "herding": Job(partial(select, tq.GaussianKernel, strategy=tq.Herding()), 940, 182, 133),
    # Other strategies, and solvers
    "kernel thinning": Job(partial(with_strategy, "kernel thinning"), 3500, 250, 410),
    "regularised": Job(partial(with_strategy, "regularised"), 630, 44, 54),
    "non-myopic": Job(partial(with_strategy, "non-myopic"), 360, 19, 28),
    "simultaneous": Job(partial(with_strategy, "simultaneous"), 210, 10, 15),
    "mini-batch": Job(partial(with_strategy, "mini-batch"), 980, 53, 61),
    "mini-batch-blocks": Job(partial(with_strategy, "mini-batch-blocks"), 550, 28, 40),
    "recombination": Job(partial(select, tq.GaussianKernel, size=10, strategy=tq.Recombination()), 550, 60, 103),
    "pivoted Cholesky": Job(partial(select, tq.GaussianKernel, size=10, strategy=tq.PivotedCholesky()), 430, 49, 76),
    "local solver": Job(partial(with_solver, "local"), 167, 10, 12),
    "exact solver": Job(partial(with_solver, "exact"), 167, 10, 12),
    "semidefinite solver": Job(partial(with_solver, "semidefinite"), 167, 10, 12),
    # Kernels and targets
    "gaussian kernel": Job(partial(with_kernel, "gaussian"), 350, 62, 40),
    "vector kernel": Job(partial(with_kernel, "vector"), 500, 58, 37),
    "matrix kernel": Job(partial(with_kernel, "matrix"), 570, 58, 37),
    "energy kernel": Job(partial(with_kernel, "energy"), 500, 58, 37),
    "sum kernel": Job(partial(with_kernel, "sum"), 490, 58, 37),
    "product kernel": Job(partial(with_kernel, "product"), 690, 62, 92),
    "product-stein kernel": Job(partial(with_kernel, "product-stein"), 1600, 60, 172),
    "users kernel": Job(partial(with_kernel, "users"), 520, 88, 38),
    "stein kernel": Job(partial(with_kernel, "stein"), 820, 60, 72),
    "users-stein kernel": Job(partial(with_kernel, "users-stein"), 5400, 330, 93),
    "profile kernel": Job(partial(with_kernel, "profile"), 500, 62, 59),
    "profile-stein kernel": Job(partial(with_kernel, "profile-stein"), 2100, 96, 95),
    "gradient-free kernel": Job(partial(with_kernel, "gradient-free"), 1200, 84, 78),
    "normal target": Job(partial(select, tq.GaussianKernel, size=10, target="normal"), 390, 54, 37),
    "correlated target": Job(partial(select, tq.GaussianKernel, size=10, target="correlated"), 420, 60, 37),
    "box target": Job(partial(select, tq.GaussianKernel, size=10, target="box"), 630, 54, 37),
    "mixture target": Job(partial(select, tq.GaussianKernel, size=10, target="mixture"), 470, 63, 37),
    "samples target": Job(partial(select, tq.GaussianKernel, size=10, target="samples"), 340, 60, 37),
    # Weights
    "simplex weights": Job(
        lambda on: tq.optimal_weights(on.few, on.x, tq.MaternKernel(), constraint="simplex"), 960, 50, 4
    ),
    "sum_to_one weights": Job(
        lambda on: tq.optimal_weights(on.few, on.x, tq.MaternKernel(), constraint="sum_to_one"), 126, 13, 4
    ),
    "free weights": Job(lambda on: tq.optimal_weights(on.few, on.x, tq.MaternKernel(), constraint="free"), 112, 11, 4),
    "cubature": Job(lambda on: tuple(tq.cubature(on.few, on.few[:, 0], on.x, tq.MaternKernel())), 240, 20, 8),
    # Thinning and streams
    "thin": Job(thinned, 31, 16, 9),
    "thin, scores": Job(lambda on: thinned(on, scores=-on.chains), 41, 32, 13),
    "thin, log_prob": Job(partial(thinned, log_prob=log_prob), 800, 115, 58),
    "thin, focus": Job(partial(thinned, focus=lambda x: x[:, :2].exp()), 39, 20, 11),
    "thin, quantiser": Job(partial(thinned, quantiser=tq.Quantiser(stein())), 1700, 144, 195),
    "estimate": Job(lambda small: tuple(small.estimate(small.points.exp())), 1, 2, 2, prepare=thin),
    "stream": Job(stream, 890, 135, 75),
    # Hypothesis tests
    "mmd_test": Job(lambda on: significance(tq.mmd_test(on.x, on.y)), 63, 25, 32),
    "mmd_test, coresets": Job(lambda on: significance(tq.mmd_test(*on.many.chunk(2), coreset_size=64)), 2300, 240, 450),
    "ksd_test": Job(lambda on: significance(tq.ksd_test(on.many, -on.many)), 13000, 36, 1100),
    "ksd_test, chains": Job(lambda on: significance(tq.ksd_test(on.chains, -on.chains)), 2800, 26, 270),
    # Ensembles
    "compress": Job(partial(compressed, optimise_weights=True), 1300, 220, 11),
    "compress regression": Job(partial(compressed, output="regression"), 480, 171, 3),
    "distil": Job(partial(compressed, distil=10), 5500, 570, 145),
    "distil heads": Job(partial(compressed, distil=10, vary="head"), 5600, 560, 146),
    "predict": Job(lambda pair: pair[0].predict(pair[1]), 36, 4, 0, prepare=serving("logits")),
    "uncertainty": Job(
        lambda pair: (pair[0].entropy(pair[1]), pair[0].mutual_information(pair[1])),
        83,
        4,
        0,
        prepare=serving("logits"),
    ),
    "variance": Job(lambda pair: pair[0].variance(pair[1]), 41, 4, 0, prepare=serving("regression")),
    "save and load": Job(lambda on: tq.Ensemble.load(on.model, saved(compress(on))).predict(on.probes), 570, 191, 36),
    # Callbacks
    "first snapshot": Job(lambda on: watching(on)[0].held, 210, 32, 0),
    "snapshots": Job(lambda pair: snapshots(*pair), 890, 380, 0, prepare=watching),
    "callback's ensemble": Job(lambda pair: pair[0].ensemble().predict(pair[1].probes), 47, 7, 12, prepare=watched),
    "callback, distilled": Job(lambda on: watched(on, distil=5)[0].ensemble().predict(on.probes), 7400, 830, 182),
    "callback, resumed": Job(lambda pair: resumed(*pair), 220, 20, 18, prepare=watched),
}
