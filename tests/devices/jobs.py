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
from torch.utils.data import DataLoader

import torchquant as tq
from tests.machines import KERNELS, SOLVERS, STRATEGIES, log_prob, stein
from tests.reference import normal

SIZE = 40  # of a greedy selection, large enough for the work at each point to show beside the set-up
MODEL_BYTES = 8 * 512**2  # about the size of `Inputs.fine_tuned`
NO_COPY = {"kept_bytes": 0.02 * MODEL_BYTES}
ONLY_HEADS = {"bytes_to_host": 0.12 * MODEL_BYTES}  # for all 24 members together
ONE_COPY = {"kept_bytes": 1.05 * MODEL_BYTES}
IN_TILES = {"peak_bytes": 2**27}
LOSS_IN_TILES = {"peak_bytes": 4.8e8}
NARROW = {"float64_share": 0.03, "peak_bytes": 3.1e8}


class Inputs:
    """What the jobs start from. It is put on the device before anything is counted."""

    def __init__(self, device):
        self.device = device
        self.few = normal(12, 2).to(device)
        self.x = normal(300, 2).to(device)
        self.y = normal(200, 2, seed=1).to(device) + 0.2
        self.many = normal(3000, 8).to(device)
        self.long = normal(100_000, 8).float().to(device)
        self.batches = normal(2, 2048, 64).float().to(device)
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


class Cauchy(tq.Kernel):
    def forward(self, x, y):
        return 1 / (1 + torch.cdist(x, y).square())


class WithinTen(tq.Kernel):
    def forward(self, x, y):
        return (100 - (x - y.T).square()).sqrt()


class Job(NamedTuple):
    """`run(prepare(inputs))` returns tensors, or tuples of them. Only the work of `run` is counted.

    The three numbers, and any further `limits`, are upper bounds on the fields of `stand_in.Work`.
    """

    run: Callable
    operations: int
    waits: int
    uploads: int
    prepare: Callable = lambda inputs: inputs
    limits: dict = {}  # noqa: RUF012 (a default that nothing changes)
    tolerance: float = 1e-6


def parts(selection):
    return selection.indices, selection.points, selection.weights, selection.history


def select(kernel, on, points="x", size=SIZE, target=None, **options):
    return parts(tq.Quantiser(kernel(), on.targets.get(target), **options)(getattr(on, points), size))


def scored(on, points="x", size=SIZE, **options):
    points = getattr(on, points)
    return parts(tq.Quantiser(tq.SteinKernel(tq.IMQKernel()), **options)(points, size, scores=-points))


def refused_midway(on):
    """The one pair with no value includes a point that is never chosen, so only the running sums show the fault."""
    try:
        tq.Quantiser(WithinTen(), [2.0])(on.x.new_tensor([4.0, 5.0, -7.0]), 3)
    except ValueError as error:
        return "the kernel gave NaN" in str(error)
    raise AssertionError("NaN went unnoticed")


def from_the_host(on):
    """Only the candidates are on the device."""
    x = normal(300, 2)
    scored = tq.Quantiser(tq.SteinKernel(tq.IMQKernel([1.0, 2.0])))(on.x, 5, scores=-x.numpy())
    return parts(scored), parts(tq.Quantiser(tq.EnergyKernel(), tq.Empirical(x[:50], x[:50, 0].abs()))(on.x, 5))


def medians(on):
    """Of an odd and an even number of distances, of mostly zeros, of only zeros, and of none."""
    mostly_repeats = torch.cat([on.x[:1].expand(20, 2), on.x[1:4]])
    samples = on.x[:6], on.x[:5], mostly_repeats, mostly_repeats[:-1], mostly_repeats[:9], on.x[:1]
    return [float(tq.GaussianKernel().resolve(sample).lengthscale) for sample in samples]


def loss(function, on):
    """A loss of two float32 batches from one distribution, and its gradient, which is scaled to be near one."""
    x, y = on.batches
    x = x.detach().requires_grad_()
    value = function(x, y)
    return value, 1e4 * torch.autograd.grad(value, x)[0]


def loss_job(function, operations, waits, uploads, limits=NARROW):
    return Job(partial(loss, function), operations, waits, uploads, limits=limits, tolerance=2e-4)


def learnt_lengthscale(on):
    kernel = tq.IMQKernel(nn.Parameter(on.x.new_full((2,), 1.5)))
    value = tq.mmd(on.x, on.y, kernel) + tq.ksd(on.x, -on.x, kernel)
    return value, torch.autograd.grad(value, kernel.lengthscale)


def with_learnt_loss(on):
    on = copy.copy(on)
    weight, lengthscale = (nn.Parameter(torch.tensor(value).double()) for value in (0.5, [1.0, 2.0, 3.0]))
    on.loss = tq.MMDLoss(weight * tq.IMQKernel(lengthscale) + tq.GaussianKernel(2.0), scales=(1, 2)).to(on.device)
    return on


def learnt_loss(on):
    value = on.loss(on.chains, on.chains[0] + 1, weights=on.chains[..., 0] > 0)
    return value, torch.autograd.grad(value, list(on.loss.parameters()))


def with_kernel(name, on):
    proxied = partial(tq.GradientFreeSteinKernel, tq.IMQKernel(), log_prob=log_prob, proxy=on.targets["correlated"])
    kernel = proxied if name == "gradient-free" else KERNELS[name]
    return kernel()(on.few, on.x), kernel().diag(on.x), select(kernel, on, size=10)


def with_strategy(name, on):
    return select(stein, on, size=8, strategy=STRATEGIES[name])


def with_solver(name, on):
    return select(stein, on, "few", 4, strategy=tq.Simultaneous(SOLVERS[name]))


def weights(on, constraint):
    return tq.optimal_weights(on.few, on.x, tq.MaternKernel(), constraint=constraint)


def thin(on, **options):
    return tq.thin(on.chains, 30, **options)


def thinned(on, **options):
    selection = thin(on, **options)
    return selection.indices, selection.points, selection.weights


def repaired(on):
    return tq.repair(on.chains, log_prob=log_prob).samples.mean(0).round()


def pyro_model(x):
    import pyro

    return x @ pyro.sample("slopes", pyro.distributions.Normal(x.new_zeros(2), 1.0).to_event(1))


def thin_pyro(on):
    small = tq.thin(tq.adapters.from_pyro(pyro_model, {"slopes": on.x}, model_args=(on.probes,)), 10)
    return small.points["slopes"]


def compress_pyro(on):
    return tq.compress_ensemble(pyro_model, {"slopes": on.x[:24]}, 4, inputs=on.probes, output="regression").indices


def stream(on):
    """It is saved half way, and its state is loaded onto the CPU."""
    first, second = (tq.StreamingQuantiser(stein(), 8, capacity=64) for _ in range(2))
    first.update(on.x)
    second.load_state_dict(torch.load(saved(first), "cpu", weights_only=True))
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


def streamed(on):
    """The loader adds noise, so it is read for each epoch."""
    rows = on.probes.cpu()
    loader = torch.utils.data.DataLoader(rows, 16, collate_fn=lambda batch: torch.stack(batch) + torch.rand(1))
    labelled = on.probes, on.fine_tuned(on.probes).argmax(-1)
    options = {"inputs": loader, "output": "logits", "distil": 10, "validation": labelled}
    return tuple(tq.compress_ensemble(on.model, on.members, 3, **options).summarise(on.probes))


def serving(output):
    """An ensemble is checked on its first call, so that comes before the count."""

    def prepare(on):
        on = copy.copy(on)
        on.ensemble = compress(on, output)
        on.ensemble(on.probes)
        return on

    return prepare


def log_likelihoods(on):
    return on.ensemble.predictive(on.probes).log_prob(on.probes[:, 0])


def compress_heads(on):
    """The members come one at a time and leave out the backbone. The ensemble is kept, so its memory is counted."""
    members = iter(on.heads)
    on.ensemble = tq.compress_ensemble(on.fine_tuned, members, 4, inputs=on.probes, output="logits")
    return on.ensemble.predict(on.probes)


def convolutions(on):
    """The model is in float32, and its members and probes are on the host."""
    layers = nn.Conv1d(2, 3, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.Flatten(), nn.Linear(9, 2)
    model, images = nn.Sequential(*layers), normal(40, 2, 5).float()
    members = [{name: values + shift / 9 for name, values in model.state_dict().items()} for shift in range(8)]
    ensemble = tq.compress_ensemble(model.to(on.device), members, 3, inputs=DataLoader(images, 16), output="logits")
    return ensemble.predict(images.to(on.device)), ensemble[1](images.to(on.device))


def with_callback(on, **options):
    """A callback on a model that is frozen but for its last layer."""
    on = copy.copy(on)
    on.model = copy.deepcopy(on.fine_tuned)
    on.callback = tq.EnsembleCallback(on.model, 3, inputs=on.probes, output="logits", capacity=8, **options)
    return on


def snapshots(on, which=slice(None)):
    for head in on.heads[which]:
        nn.utils.vector_to_parameters(head, on.model[-1].parameters())
        on.callback.step()
    return on.callback.held


def after(count, **options):
    """Prepares a callback that has taken so many snapshots."""

    def prepare(on):
        on = with_callback(on, **options)
        snapshots(on, slice(count))
        return on

    return prepare


def final_ensemble(on):
    on.ensemble = on.callback.ensemble()
    return on.ensemble.indices, on.ensemble(on.probes)


def frozen_weights_change(on):
    """Writing through `.data` leaves no trace but the values. The third snapshot is the first again."""
    for _ in range(2):
        on.model[0].weight.data[0].neg_()
        on.callback.step()
    return final_ensemble(on)


def validated(on):
    labels = on.fine_tuned(on.probes).argmax(-1)
    on = with_callback(on, validation=(on.probes, labels))
    snapshots(on, slice(10))
    return *final_ensemble(on), on.ensemble.predict(on.probes)


def resumed(on):
    state = torch.load(saved(on.callback), weights_only=True)
    on = with_callback(on)
    on.callback.load_state_dict(state)
    snapshots(on, slice(12, None))
    return final_ensemble(on)


JOBS = {
    # Greedy selection
    "greedy KSD": Job(scored, 2200, 9, 2),
    "greedy KSD, unique": Job(partial(scored, unique=True), 2200, 8, 2),
    "greedy KSD, long": Job(partial(scored, points="long", size=4), 285, 9, 2, limits=IN_TILES),
    "greedy KSD, repeats": Job(partial(scored, points="chain"), 2200, 11, 2),
    "greedy KSD, unique repeats": Job(partial(scored, points="chain", unique=True), 2200, 8, 2),
    "greedy KSD, ties": Job(partial(scored, points="grid"), 2200, 9, 2),
    "greedy KSD, refined": Job(partial(scored, refine=2), 6600, 99, 177),
    "greedy MMD": Job(partial(select, tq.GaussianKernel), 1100, 11, 2),
    "greedy MMD, unique": Job(partial(select, tq.GaussianKernel, unique=True), 1100, 10, 2),
    "greedy MMD, many": Job(partial(select, tq.EnergyKernel, points="many"), 1900, 10, 2, limits=IN_TILES),
    "greedy MMD, ties": Job(partial(select, tq.GaussianKernel, points="grid", unique=True), 1200, 10, 2),
    "greedy MMD, landmarks": Job(partial(select, tq.GaussianKernel, landmarks=32), 1500, 40, 30),
    "herding": Job(partial(select, tq.GaussianKernel, strategy=tq.Herding()), 1100, 11, 2),
    "greedy KSD, long, log_prob": Job(partial(select, stein, points="long", size=2), 2300, 15, 10),
    "greedy, NaN": Job(refused_midway, 116, 8, 4),
    "greedy, inputs on the host": Job(from_the_host, 730, 18, 9),
    "greedy, a user's kernel": Job(partial(select, Cauchy, points="chain"), 1100, 15, 2),
    # Other strategies, and solvers
    "kernel thinning": Job(partial(with_strategy, "kernel thinning"), 3500, 79, 126),
    "regularised": Job(partial(with_strategy, "regularised"), 640, 10, 3),
    "non-myopic": Job(partial(with_strategy, "non-myopic"), 300, 12, 8),
    "simultaneous": Job(partial(with_strategy, "simultaneous"), 168, 9, 4),
    "mini-batch": Job(partial(with_strategy, "mini-batch"), 870, 21, 27),
    "mini-batch-blocks": Job(partial(with_strategy, "mini-batch-blocks"), 500, 17, 14),
    "long halving": Job(partial(select, tq.IMQKernel, points="many", strategy=tq.KernelThinning()), 9300, 270, 470),
    "recombination": Job(partial(select, tq.GaussianKernel, size=10, strategy=tq.Recombination()), 570, 56, 57),
    "pivoted Cholesky": Job(partial(select, tq.GaussianKernel, size=10, strategy=tq.PivotedCholesky()), 450, 45, 41),
    "local solver": Job(partial(with_solver, "local"), 168, 9, 4),
    "exact solver": Job(partial(with_solver, "exact"), 168, 9, 4),
    "semidefinite solver": Job(partial(with_solver, "semidefinite"), 168, 9, 4),
    "recombination, a target": Job(partial(select, stein, size=10, strategy=tq.Recombination()), 2400, 48, 52),
    "solve": Job(lambda on: tq.LocalSearch().solve(on.few @ on.few.T, on.few[:, 0], 3).counts.tolist(), 12, 4, 0),
    # Kernels and targets
    "medians": Job(medians, 16, 16, 0),
    "gaussian kernel": Job(partial(with_kernel, "gaussian"), 430, 17, 2),
    "vector kernel": Job(partial(with_kernel, "vector"), 550, 13, 6),
    "matrix kernel": Job(partial(with_kernel, "matrix"), 630, 13, 6),
    "energy kernel": Job(partial(with_kernel, "energy"), 550, 13, 2),
    "sum kernel": Job(partial(with_kernel, "sum"), 530, 13, 2),
    "product kernel": Job(partial(with_kernel, "product"), 770, 17, 41),
    "product-stein kernel": Job(partial(with_kernel, "product-stein"), 1700, 18, 59),
    "users kernel": Job(partial(with_kernel, "users"), 580, 45, 2),
    "stein kernel": Job(partial(with_kernel, "stein"), 850, 18, 3),
    "users-stein kernel": Job(partial(with_kernel, "users-stein"), 5400, 290, 5),
    "profile kernel": Job(partial(with_kernel, "profile"), 580, 19, 23),
    "profile-stein kernel": Job(partial(with_kernel, "profile-stein"), 2100, 54, 28),
    "gradient-free kernel": Job(partial(with_kernel, "gradient-free"), 1300, 42, 7),
    "normal target": Job(partial(select, tq.GaussianKernel, size=10, target="normal"), 450, 11, 6),
    "correlated target": Job(partial(select, tq.GaussianKernel, size=10, target="correlated"), 480, 17, 6),
    "box target": Job(partial(select, tq.GaussianKernel, size=10, target="box"), 680, 11, 6),
    "mixture target": Job(partial(select, tq.GaussianKernel, size=10, target="mixture"), 530, 20, 6),
    "samples target": Job(partial(select, tq.GaussianKernel, size=10, target="samples"), 400, 13, 2),
    # Losses
    "mmd": loss_job(lambda x, y: tq.mmd(x, y, tq.GaussianKernel(8.0)), 167, 3, 0),
    "mmd, offset": loss_job(lambda x, y: tq.mmd(x + 100, y + 100, tq.GaussianKernel(8.0)), 170, 3, 0),
    "mmd, median": loss_job(lambda x, y: tq.mmd(x, y, tq.IMQKernel()), 187, 4, 1),
    "mmd, energy": loss_job(lambda x, y: tq.mmd(x, y, tq.EnergyKernel()), 193, 3, 0),
    "mmd, bandwidths": loss_job(lambda x, y: tq.mmd(x, y, sum(map(tq.GaussianKernel, (1.0, 4.0, 16.0)))), 212, 3, 0),
    "mmd, moved kernel": loss_job(lambda x, y: tq.mmd(x, y, tq.GaussianKernel(8.0).to(x.device)), 176, 4, 2),
    "mmd, closed form": loss_job(lambda x, y: tq.mmd(x, Normal(0 * y[0], 1.0), tq.GaussianKernel(8.0)), 191, 5, 3),
    "mmd, nearly equal": loss_job(
        lambda x, y: tq.mmd(x[:300], (x.detach() + y / 1024)[:300], tq.GaussianKernel(8.0)), 180, 5, 0, {}
    ),
    "mmd, equal": Job(lambda on: tq.mmd(on.x.float(), on.x.float(), tq.EnergyKernel()), 254, 7, 1),
    "mmd, no gradient": Job(lambda on: tq.mmd(*on.batches, tq.GaussianKernel(8.0)), 143, 3, 0, limits=NARROW),
    "ksd": loss_job(lambda x, y: tq.ksd(x, -x, tq.IMQKernel(8.0)), 145, 3, 0),
    "ksd, log_prob": loss_job(lambda x, y: tq.ksd(x, None, stein(tq.IMQKernel(8.0))), 206, 3, 1),
    "losses, learnt lengthscale": Job(learnt_lengthscale, 301, 9, 0),
    "MMDLoss": loss_job(tq.MMDLoss(tq.GaussianKernel(8.0), scales=(0.5, 1, 2)), 362, 0, 0, LOSS_IN_TILES),
    "MMDLoss, median": loss_job(tq.MMDLoss(), 321, 1, 1, LOSS_IN_TILES),
    "MMDLoss, energy": loss_job(tq.MMDLoss(tq.EnergyKernel()), 422, 0, 0, LOSS_IN_TILES),
    "MMDLoss, KSD": loss_job(lambda x, y: tq.MMDLoss(stein(tq.IMQKernel(8.0)))(x), 286, 0, 1, LOSS_IN_TILES),
    "MMDLoss, closed form": Job(lambda on: tq.MMDLoss(tq.GaussianKernel(1.0))(on.x, on.targets["normal"]), 104, 0, 1),
    "MMDLoss, a user's kernel": Job(lambda on: tq.MMDLoss(Cauchy())(on.x, on.y), 82, 0, 0),
    "MMDLoss, learnt and masked": Job(learnt_loss, 385, 0, 0, with_learnt_loss),
    "from_dataset": Job(lambda on: tq.adapters.from_dataset(normal(300, 2), on.model).points, 11, 1, 2),
    # Weights
    "simplex weights": Job(partial(weights, constraint="simplex"), 970, 49, 1),
    "sum_to_one weights": Job(partial(weights, constraint="sum_to_one"), 138, 12, 1),
    "free weights": Job(partial(weights, constraint="free"), 123, 10, 1),
    "cubature": Job(lambda on: tuple(tq.cubature(on.few, on.few[:, 0], on.x, tq.MaternKernel())), 260, 16, 1),
    # Thinning and streams
    "thin": Job(thinned, 31, 16, 9),
    "thin, scores": Job(lambda on: thinned(on, scores=-on.chains), 41, 32, 13),
    "thin, log_prob": Job(partial(thinned, log_prob=log_prob), 2000, 240, 120),
    "repair": Job(repaired, 2200, 230, 120),
    "thin, focus": Job(partial(thinned, focus=lambda x: x[:, :2].exp()), 39, 20, 11),
    "thin, quantiser": Job(partial(thinned, quantiser=tq.Quantiser(stein())), 1700, 17, 6),
    "thin, weights": Job(lambda on: tq.thin(on.x, tolerance=0.5, weights=on.x[:, 0].sigmoid()).points, 31, 14, 8),
    "thin, Pyro": Job(thin_pyro, 1500, 130, 118),
    "thin's history": Job(lambda small: small.history, 1, 4, 1, lambda on: tq.thin(on.long[:12_000], 30)),
    "estimate": Job(lambda small: tuple(small.estimate(small.points.exp())), 1, 2, 2, thin),
    "quantile": Job(lambda small: tuple(small.quantile(small.points.exp(), [0.1, 0.9])), 1, 2, 2, thin),
    "exceedance": Job(lambda small: tuple(small.exceedance(small.points.exp(), 2.0)), 1, 2, 2, thin),
    "thin, keep": Job(lambda on: thinned(on, keep=tq.thin(on.chains, 5)), 60, 35, 19),
    "stream": Job(stream, 860, 46, 52),
    # Hypothesis tests
    "mmd_test": Job(lambda on: significance(tq.mmd_test(on.x, on.y)), 77, 25, 31),
    "mmd_test, coresets": Job(lambda on: significance(tq.mmd_test(*on.many.chunk(2), coreset_size=64)), 2300, 240, 240),
    "ksd_test": Job(lambda on: significance(tq.ksd_test(on.many, -on.many)), 1200, 17, 23, limits=IN_TILES),
    "ksd_test, chains": Job(lambda on: significance(tq.ksd_test(on.chains, -on.chains)), 320, 16, 18),
    # Ensembles
    "compress": Job(partial(compressed, optimise_weights=True), 1400, 98, 5),
    "compress regression": Job(partial(compressed, output="regression"), 570, 57, 4),
    "compress densities": Job(partial(compressed, output="distribution"), 1500, 250, 31),
    "compress heads": Job(compress_heads, 680, 137, 62, copy.copy, ONE_COPY | ONLY_HEADS),
    "compress convolutions": Job(convolutions, 680, 108, 165, tolerance=1e-2),  # a card may round these to ten bits
    "compress Pyro": Job(compress_pyro, 360, 51, 17),
    "networks as candidates": Job(lambda on: tq.adapters.from_networks(on.model, on.members).points, 162, 27, 0),
    "distil": Job(partial(compressed, distil=10), 5500, 183, 141),
    "distil heads": Job(partial(compressed, distil=10, vary="head"), 5600, 180, 142),
    "distil densities": Job(partial(compressed, distil=10, output="distribution"), 12000, 1500, 570),
    "distil a loader, validated": Job(streamed, 5330, 229, 177),
    "predict": Job(lambda on: on.ensemble.predict(on.probes), 24, 0, 0, serving("logits")),
    "entropy": Job(lambda on: on.ensemble.entropy(on.probes), 30, 0, 0, serving("logits")),
    "information": Job(lambda on: on.ensemble.mutual_information(on.probes), 41, 0, 0, serving("logits")),
    "variance": Job(lambda on: on.ensemble.variance(on.probes), 29, 0, 0, serving("regression")),
    "predictive": Job(log_likelihoods, 95, 9, 0, serving("distribution")),
    "interval": Job(lambda on: on.ensemble.interval(on.probes, 0.9), 1400, 9, 1, serving("distribution")),
    # This is estimated from samples, which a card draws with its own generator.
    "mixed entropy": Job(
        lambda on: on.ensemble.entropy(on.probes), 166, 18, 6, serving("distribution"), tolerance=0.05
    ),
    "save and load": Job(lambda on: tq.Ensemble.load(on.model, saved(compress(on))).predict(on.probes), 680, 68, 32),
    # Callbacks
    "first snapshot": Job(partial(snapshots, which=slice(1)), 220, 21, 1, with_callback, NO_COPY),
    "later snapshots": Job(snapshots, 1300, 124, 26, after(1), NO_COPY | ONLY_HEADS),
    "frozen weights change": Job(frozen_weights_change, 158, 14, 11, after(1)),
    "callback's ensemble": Job(final_ensemble, 41, 7, 12, after(24), ONE_COPY),
    "callback, distilled": Job(final_ensemble, 2200, 68, 157, after(24, distil=5), ONE_COPY),
    "callback, validated": Job(validated, 1560, 137, 73),
    "callback, resumed": Job(resumed, 840, 88, 44, after(12)),
}
