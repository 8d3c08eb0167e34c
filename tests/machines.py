"""Calls that must work on any machine, and a stand-in for a device that has no float64."""

import io
import sys
from functools import partial

import numpy as np
import torch
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, Normal, Uniform
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchquant as tq
from tests.reference import Opaque, OwnMatern, normal

X = normal(60, 2)
MANY = normal(1000, 3)
TOO_MANY_FOR_A_MATRIX = normal(tq.strategies.non_myopic.MAX_DENSE + 1, 2)
ZEROS = torch.zeros(2, dtype=torch.float64)
PROXY = MultivariateNormal(ZEROS, 2 * torch.eye(2, dtype=torch.float64))
TARGETS = {
    "normal": Normal(ZEROS, 1.0),
    "correlated": PROXY,
    "box": Uniform(ZEROS - 1, ZEROS + 1),
    "mixture": MixtureSameFamily(Categorical(torch.ones(3)), MultivariateNormal(X[:3], torch.eye(2).double())),
    "samples": tq.Empirical(X[:20], X[:20, 0].abs()),
}
MODEL = torch.nn.Linear(2, 3)
MEMBERS = normal(12, 9).float()
MODEL.load_state_dict({"weight": MEMBERS[0, :6].view(3, 2), "bias": MEMBERS[0, 6:]})


def log_prob(x):
    return -x.square().sum(1) / 2


def stein(base=None):
    return tq.SteinKernel(base or tq.IMQKernel(), log_prob=log_prob)


# Kernels are built inside each call, since that too must work.
KERNELS = {
    "gaussian": tq.GaussianKernel,
    "vector": lambda: tq.IMQKernel([1.0, 2.0]),
    "matrix": lambda: tq.MaternKernel([[1.0, 0.0], [0.5, 2.0]]),
    "energy": tq.EnergyKernel,
    "sum": lambda: tq.LinearKernel() + 2 * tq.GaussianKernel(1.0),
    "product": lambda: tq.GaussianKernel().on_columns(0) * tq.IMQKernel([1.0, 2.0]),
    "product-stein": lambda: stein(tq.GaussianKernel().on_columns(0) * tq.IMQKernel([1.0, 2.0])),
    "users": lambda: Opaque(tq.GaussianKernel(1.0)),
    "stein": stein,
    "users-stein": lambda: stein(Opaque(tq.GaussianKernel(1.0))),
    "profile": OwnMatern,
    "profile-stein": lambda: stein(OwnMatern()),
    "gradient-free": lambda: tq.GradientFreeSteinKernel(tq.IMQKernel(), log_prob=log_prob, proxy=PROXY),
}
STRATEGIES = {
    "greedy": tq.Greedy(),
    "herding": tq.Herding(),
    "kernel thinning": tq.KernelThinning(),
    "regularised": tq.Regularised(),
    "non-myopic": tq.NonMyopic(2),
    "simultaneous": tq.Simultaneous(),
    "mini-batch": tq.MiniBatch(20),
    "mini-batch-blocks": tq.MiniBatch(20, 2),
}
SOLVERS = {"local": tq.LocalSearch(), "exact": tq.BranchAndBound(), "semidefinite": tq.SemidefiniteRelaxation()}


def select(kernel, points=X, **options):
    selection = tq.Quantiser(kernel(), **options)(points, 4)
    return selection.indices, selection.points, selection.weights, selection.history


def measure(kernel):
    return kernel()(X[:3], X), kernel().diag(X), tq.mmd(X[:5], X, kernel()), select(kernel, unique=True, refine=1)


def gradient():
    points = MANY.clone().requires_grad_()
    return torch.autograd.grad(tq.ksd(points, scores=-points), points)


def stream(points=X, capacity=16):
    quantiser = tq.StreamingQuantiser(stein(), 4, capacity=capacity)
    quantiser.update(points)
    return quantiser.selection().indices


def compress():
    ensemble = tq.compress_ensemble(MODEL, MEMBERS, 3, inputs=X, output="logits", optimise_weights=True)
    file = io.BytesIO()
    torch.save(ensemble.state_dict(), file)
    file.seek(0)
    return ensemble.indices, tq.Ensemble.load(MODEL, file).predict(X.float())


def callback():
    model = torch.nn.Linear(2, 3, device="cpu")
    watcher = tq.EnsembleCallback(model, 2, inputs=X, output="regression", every=1, warmup=0, capacity=6)
    for member in MEMBERS:
        torch.nn.utils.vector_to_parameters(member, model.parameters())
        watcher.step()
    return watcher.ensemble().indices, watcher.ensemble().variance(X.float())


CALLS = {
    **{name: partial(measure, kernel) for name, kernel in KERNELS.items()},
    **{name: partial(select, stein, strategy=strategy) for name, strategy in STRATEGIES.items()},
    **{name: partial(select, stein, X[:12], strategy=tq.Simultaneous(solver)) for name, solver in SOLVERS.items()},
    **{name: partial(select, tq.GaussianKernel, target=target) for name, target in TARGETS.items()},
    "shortlist": partial(select, stein, TOO_MANY_FOR_A_MATRIX, strategy=tq.Simultaneous()),
    "simplex": lambda: tq.optimal_weights(X[:5], X, tq.EnergyKernel()),
    "plane": lambda: tq.optimal_weights(X[:5], None, stein(), constraint="sum_to_one"),
    "cubature": lambda: tuple(tq.cubature(X[:5], X[:5, 0], PROXY, tq.GaussianKernel(1.0))),
    "gradient": gradient,
    "stream": stream,
    "compress": compress,
    "callback": callback,
}

MPS = torch.device("mps")


def is_on_mps(value):
    if isinstance(value, torch.Tensor):
        return hasattr(value.untyped_storage(), "on_mps")
    return isinstance(value, torch.device) and value == MPS


class PretendMps(TorchFunctionMode):
    """Tensors sent to MPS stay on the CPU with their storage marked. They say they are on MPS, and refuse float64."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        given = tree_leaves((args, kwargs))
        if func == torch.Tensor.device.__get__ and is_on_mps(args[0]):
            return MPS
        if func == torch.Tensor.is_cpu.__get__:
            return not is_on_mps(args[0])
        if func is torch._C._nn._parse_to:
            return func(*args, **(kwargs or {}))
        places = [value for value in given if isinstance(value, torch.Tensor | torch.device)]
        if func is torch.Tensor.to:
            ends_on_mps = is_on_mps(places[-1])
        else:
            ends_on_mps = func is not torch.Tensor.cpu and any(map(is_on_mps, places))

        args, kwargs = tree_map_only(torch.device, lambda _: torch.device("cpu"), (args, kwargs or {}))
        result = func(*args, **kwargs)
        if func in (torch.Tensor.to, torch.Tensor.cpu) and is_on_mps(result) != ends_on_mps:
            result = result.clone()
        for tensor in tree_leaves(result):
            if ends_on_mps and isinstance(tensor, torch.Tensor):
                if tensor.dtype == torch.float64:
                    raise TypeError("MPS has no float64")
                tensor.untyped_storage().on_mps = True
        return result


def without_the_compiler(path):
    """Run as a program, since Numba reads its switch on import."""
    results = {name: call() for name, call in CALLS.items()}
    results["thin"] = tq.thin(MANY, 20, scores=-MANY).indices
    results["long-stream"] = stream(MANY, capacity=128)
    results["time-limit"] = tq.Quantiser(stein(), strategy=tq.Simultaneous(tq.BranchAndBound(0.01)))(X, 30).optimal
    results["draws"] = draws(tq.solvers.local_search._draw)
    torch.save(results, path)


@np.errstate(over="ignore")
def draws(draw):
    """The local search's first hundred states and random numbers."""
    results = [(2**62 - 1, 0)]
    for _ in range(100):
        state, number = draw(results[-1][0], 1000)
        results.append((int(state), int(number)))
    return results


if __name__ == "__main__":
    without_the_compiler(sys.argv[1])
