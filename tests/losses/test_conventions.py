"""`MMDLoss` behaves as torch's own losses do, and `mmd` and `ksd` work under `torch.func`."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchquant as tq
from tests import machines
from tests.losses.textbook import KERNELS, PATHS, sets_for, with_gradients
from tests.reference import normal

X, Y = normal(7, 2), normal(9, 2, seed=1)


def looped(function, x, y):
    return with_gradients(torch.stack([function(own, y if y is None else y[i]) for i, own in enumerate(x)]), x)


@pytest.mark.parametrize("job", ["loss", "mmd"])
@pytest.mark.parametrize("name", [name for name in KERNELS if name != "users-stein"])
def test_vmap_and_grad_agree_with_a_loop(name, job):
    kernel, weights = KERNELS[name](), normal(7, seed=2).softmax(0)
    x, y = sets_for(kernel, 2)

    def function(x, y):
        return tq.MMDLoss(kernel)(x, y, weights=weights) if job == "loss" else tq.mmd(x, y, kernel)

    values, gradients = looped(function, x, y)
    dims = 0, None if y is None else 0
    assert_close(with_gradients(torch.vmap(function, dims)(x, y), x), (values, gradients))
    assert_close(torch.vmap(torch.func.grad(function), dims)(x.detach(), y), gradients)
    assert_close(torch.func.grad(function)(x[0].detach(), y if y is None else y[0]), gradients[0])


@pytest.mark.parametrize(
    "function",
    [
        lambda x, w: tq.mmd(x, Y, tq.EnergyKernel() + tq.LinearKernel(), weights=w),
        lambda x, w: tq.mmd(Y, tq.Empirical(x, w), tq.GaussianKernel()),
        lambda x, w: tq.mmd(x, machines.TARGETS["correlated"], tq.GaussianKernel(), weights=w),
        lambda x, w: tq.mmd(x, Y, tq.IMQKernel(w[0] + 1)),
        lambda x, w: tq.ksd(x, -x, weights=w),
        lambda x, w: tq.MMDLoss()(Y, x, target_weights=w),
        lambda x, w: tq.MMDLoss()(x, machines.TARGETS["mixture"], weights=w),
    ],
)
def test_vmap_over_weights_targets_and_lengthscales(function):
    x, w = normal(3, 7, 2).requires_grad_(), normal(3, 7, seed=2).softmax(1).requires_grad_()
    expected = torch.stack(list(map(function, x, w)))
    assert_close(with_gradients(torch.vmap(function)(x, w), x, w), with_gradients(expected, x, w))


@pytest.mark.parametrize("function", [tq.MMDLoss(), lambda x, y: tq.mmd(x, y, tq.IMQKernel())])
def test_hessians_under_a_median(function):
    expected = torch.autograd.functional.hessian(lambda x: function(x, Y), X)
    assert_close(torch.func.hessian(function)(X, Y), expected)


def test_mmd_still_refuses_nan_under_vmap():
    with pytest.raises(ValueError, match="NaN"):
        torch.vmap(lambda x: tq.mmd(x, Y, tq.GaussianKernel(1.0)))(torch.stack([X, X * math.nan]))


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_it_compiles_to_one_graph(name):
    torch.compiler.reset()
    loss = tq.MMDLoss(KERNELS[name](), reduction="none")
    x, y = sets_for(loss.kernel, 2)
    breaks = {"users-stein", "profile-stein"}  # which look at values to check autograd's derivatives
    if torch.__version__ < (2, 7):  # which cannot trace the copy of a module
        breaks |= {"users", "profile", "deep", "gradient-free", "product-stein"}
    compiled, mask = torch.compile(loss, fullgraph=name not in breaks, backend="eager"), torch.arange(7) > 1
    inputs = x, *loss.parameters()
    assert_close(
        with_gradients(compiled(x, y, weights=mask), *inputs), with_gradients(loss(x, y, weights=mask), *inputs)
    )


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_leaves_it_in_float32(dtype, path):
    x, y, loss = X.to(dtype).requires_grad_(), Y.float(), tq.MMDLoss(tq.GaussianKernel() + tq.LinearKernel())
    with PATHS[path](), torch.autocast("cpu", dtype):
        found = with_gradients(loss(x, y), x)
    assert_close(found, with_gradients(loss(x.double(), y.double()).float(), x))


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("name", KERNELS)
def test_a_bad_value_spoils_only_its_own_set(name, bad):
    loss = tq.MMDLoss(KERNELS[name](), reduction="none")
    x, y = sets_for(loss.kernel, 2)
    for place in range(2 if y is None else 3):
        parts = [x.detach().clone(), torch.ones(2, 7), y if y is None else y.clone()]
        parts[place][0, 0] = bad
        values, gradients = with_gradients(loss(parts[0].requires_grad_(), parts[2], weights=parts[1]), parts[0])
        assert values[0].isnan()
        assert gradients[0].isnan().any()
        assert_close(values[1], loss(x, y)[1])


def test_the_gradient_scaler_skips_an_overflow():
    model, loss, scaler = nn.Linear(2, 2), tq.MMDLoss(), torch.amp.GradScaler("cpu", init_scale=4.0)
    optimiser = torch.optim.SGD(model.parameters(), 0.1)
    for size, moves in ((1e6, False), (1, True)):
        before = model.weight.clone()
        optimiser.zero_grad()
        with torch.autocast("cpu", torch.float16):
            value = loss(model(size * X.float()), Y.float())
        scaler.scale(value).backward()
        scaler.step(optimiser)
        scaler.update()
        assert model.weight.equal(before) != moves
    assert scaler.get_scale() == 2


def test_large_sets_under_a_batched_backward_pass():
    x, y = normal(40, 1000).requires_grad_(), normal(40, 1000, seed=1)
    value, factors = tq.MMDLoss()(x, y), torch.tensor([1.0, 3.0], dtype=torch.float64)
    (both,) = torch.autograd.grad(value, x, factors, is_grads_batched=True, retain_graph=True)
    with PATHS["formula"]():
        expected = with_gradients(tq.MMDLoss()(x, y), x)[1]
    assert_close((with_gradients(value, x)[1], both[1]), (expected, 3 * expected), rtol=1e-9, atol=1e-15)


def test_it_is_an_ordinary_module():
    loss = tq.MMDLoss(KERNELS["learnt"]() + tq.GaussianKernel(), scales=(1, 2))
    assert len(list(loss.parameters())) == 2
    with torch.inference_mode():
        expected = loss(X, Y)
    assert loss.kernel.kernels[1].lengthscale == "median"
    for twin in (copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        twin.load_state_dict(loss.state_dict())
        assert_close(twin(X, Y), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tq.MMDLoss()(X[:, 0], Y), r"points must have shape \[..., n, d\]"),
        (lambda: tq.MMDLoss()(X, Y[:, :1]), "points has dimension 2 but target has dimension 1"),
        (lambda: tq.MMDLoss()(normal(2, 7, 2), normal(3, 9, 2)), r"leading dimensions \[2\] but target has \[3\]"),
        (lambda: tq.MMDLoss()(normal(0, 7, 2), Y), "there is no set"),
        (lambda: tq.MMDLoss()(X[:1], Y), "points has too few points.*unbiased=False"),
        (lambda: tq.MMDLoss()(X, Y, target_weights=torch.arange(9) < 1), "target_weights leaves too few points"),
        (lambda: tq.MMDLoss()(X, Y, weights=torch.ones(9)), "one weight for each of 7 points"),
        (lambda: tq.MMDLoss()(X, Y, weights=-torch.ones(7)), "negative"),
        (lambda: tq.MMDLoss()(X, None), "only a SteinKernel allows"),
        (lambda: tq.MMDLoss()(X, tq.Empirical(Y), target_weights=torch.ones(9)), "leave it out"),
        (lambda: tq.MMDLoss(tq.GaussianKernel([1.0, 2.0, 3.0]))(X, Y), "points have dimension 2"),
        (lambda: tq.MMDLoss(tq.SteinKernel(tq.IMQKernel())), "log_prob or score function"),
        (lambda: tq.MMDLoss(tq.EnergyKernel(), scales=(1, 2)), "no lengthscale to multiply"),
        (lambda: torch.vmap(tq.MMDLoss(KERNELS["users-stein"]()))(X[None]), "give MMDLoss the whole batch"),
        (lambda: tq.MMDLoss(scales=()), "scales is empty"),
        (lambda: tq.MMDLoss(scales=(1, 0)), "must be positive"),
        (lambda: tq.MMDLoss(reduction="max"), "reduction must be one of"),
        (lambda: nn.Parameter(torch.tensor(-1.0)) * tq.IMQKernel(), "keep a learnt one positive"),
        (lambda: torch.ones(2) * tq.IMQKernel(), "one number for each kernel"),
        (
            lambda: torch.func.grad(tq.MMDLoss(tq.SteinKernel(tq.IMQKernel(), log_prob=lambda x: x.detach()[:, 0])))(X),
            "log_prob has no gradient",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
