"""Each private name that we use still means what we take it to mean. After an upgrade, look here first."""

import sys
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpyro
import pyro
import pytest
import torch
from pyro.nn import PyroModule, PyroSample
from torch import nn
from torch.testing import assert_close

from torchquant._support import private_apis


def test_tree_leaves():
    assert private_apis.tree_leaves([((1, 2), {"a": [3], "b": "four"})]) == [1, 2, 3, "four"]


def test_tree_map_only():
    Pair = namedtuple("Pair", "left right")
    mapped = private_apis.tree_map_only((int, float), lambda value: -value, {"a": Pair(1, "two"), "b": [3.0]})
    assert mapped == {"a": (-1, "two"), "b": [-3.0]}
    assert isinstance(mapped["a"], Pair)


@pytest.mark.parametrize(
    ("transform", "inside"), [(lambda function: function, False), (torch.vmap, True), (torch.func.grad, True)]
)
def test_transforms_are_noticed(transform, inside):
    answers = []

    def total(values):
        answers.extend([private_apis.is_inside_transform(values), private_apis.any_transform_is_active()])
        return values.sum()

    transform(total)(torch.ones(2, 3, requires_grad=True))
    assert answers == [inside, inside]


@pytest.mark.parametrize(("outer", "batched"), [(lambda function: function, False), (torch.vmap, True)])
def test_vmap_is_noticed_beneath_another_transform(outer, batched):
    def total(values):
        assert private_apis.vmap_is_active() == private_apis.is_batched(values) == batched
        assert private_apis.beneath_transforms(values).shape == (2, 3)
        assert private_apis.everywhere(values >= 0)
        assert not private_apis.everywhere(values < 5)
        return values.sum()

    outer(torch.func.grad(total))(torch.arange(6.0).view(2, 3))


def test_an_attribute_hides_a_parameter_only_in_the_copy():
    layer = nn.utils.parametrizations.weight_norm(nn.Linear(2, 1))
    twin = private_apis.with_attribute(layer, "bias", torch.tensor([100.0]))
    assert_close(twin(torch.ones(2)), layer(torch.ones(2)) - layer.bias + 100)


def test_version_of():
    values = torch.zeros(3)
    values[1:].add_(1)
    assert (private_apis.version_of(values), private_apis.version_of(values.clone())) == (1, 0)


def test_a_checkpointed_module_is_found():
    from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

    module = nn.Linear(1, 1)
    assert private_apis.uncompiled(checkpoint_wrapper(module)) is module


def test_a_groups_store_and_what_fully_shard_adds(tmp_path, monkeypatch):
    from torch.distributed.fsdp import fully_shard, register_fsdp_forward_method

    def contents(module):
        hooks = {(name, key) for name, held in vars(module).items() if name.endswith("_hooks") for key in held}
        return hooks | set(vars(module))

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    try:
        group, module = torch.distributed.group.WORLD, nn.Linear(1, 1)
        assert private_apis.store_of(group).add("count", 2) == 2
        module.register_forward_hook(print)
        before = contents(module)
        fully_shard(module, mesh=torch.distributed.init_device_mesh("cpu", (1,)))
        register_fsdp_forward_method(module, "extra_repr")
        assert private_apis.is_managed_by_fsdp(module)
        for holder, key in private_apis.fsdp_additions(module):
            del holder[key]
        assert contents(module) == before
    finally:
        torch.distributed.destroy_process_group()
    assert private_apis.store_of(group) is None


def test_uncompiled_and_is_compiled():
    module = nn.Linear(1, 1)
    assert private_apis.uncompiled(torch.compile(module, backend="eager")) is private_apis.uncompiled(module) is module
    assert private_apis.is_compiled(torch.compile(module.forward, backend="eager"))
    assert not private_apis.is_compiled(module.forward)


def test_run_while_tracing():
    def note(key):
        noted.append(key)
        return True

    noted, marked = [], private_apis.run_while_tracing(note)
    compiled = torch.compile(lambda x: x + marked("once"), backend="eager", fullgraph=True)
    assert [compiled(torch.ones(1)).item() for _ in range(2)] == [2, 2]
    assert noted == ["once"]


def test_own_tensor():
    layer = nn.BatchNorm1d(2)
    assert private_apis.own_tensor(layer, "weight") is layer.weight
    assert private_apis.own_tensor(layer, "running_mean") is layer.running_mean


@pytest.mark.parametrize("family", [torch.distributions.Exponential, torch.distributions.Geometric])
def test_validation_passes(family):
    with private_apis.ValidationPasses():
        distribution = family(-torch.ones(1), validate_args=True)
        assert not torch.zeros(1).all()
    distribution.log_prob(-torch.ones(1))
    with pytest.raises(ValueError, match="Expected parameter"):
        family(-torch.ones(1), validate_args=True)


def test_example_size():
    class Noting(nn.Module):
        def forward(self, x):
            noted.append(private_apis.example_size(x.shape[0]))
            return x + 1

    noted = []
    program = torch.export.export(Noting(), (torch.ones(5),), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    assert (noted, len(program.module()(torch.ones(7)))) == ([5], 7)


def test_keep_unvalidated():
    distribution = torch.distributions.Exponential(1.0, validate_args=True)
    with pytest.raises(ValueError, match="support"):
        distribution.log_prob(torch.tensor(-1.0))
    private_apis.keep_unvalidated(distribution)
    assert distribution.log_prob(torch.tensor(-1.0)) == 1


@pytest.mark.parametrize(
    ("name", "batched"), [("tanh", True), ("linear", True), ("histc", False), ("unheard_of", False)]
)
def test_has_batching_rule(name, batched):
    assert private_apis.has_batching_rule(name) == batched


def test_takes_generator():
    names = ["randn", "random_", "_standard_gamma", "tanh", "__get__", "<lambda>", ""]
    assert list(filter(private_apis.takes_generator, names)) == names[:3]


def test_tensor_slots():
    module = nn.BatchNorm1d(2)
    module.bias = None
    slots = private_apis.tensor_slots(module)
    assert {key for _, key in slots} == module.state_dict().keys()
    for holder, key in slots:
        holder[key] = torch.tensor(7.0)
    assert module.weight == module.running_mean == 7


def test_pyro_own_parameters():
    module = PyroModule()
    module.inner = PyroModule[nn.Linear](1, 1)
    module.inner.bias = pyro.nn.PyroParam(torch.ones(1), constraint=torch.distributions.constraints.positive)
    with pyro.get_param_store().scope():
        module.inner(torch.ones(1))
        assert set(pyro.get_param_store()) == {"inner.weight", "inner.bias"}
    assert {"inner.weight", "inner.bias"} <= set(private_apis.pyro_own_parameters(module.inner))


def test_shallow_copy():
    def parts(module):
        return [id(part) for part in (module.weight, module.running_mean, module.child)]

    original = nn.BatchNorm1d(2)
    original.child = nn.Tanh()
    before, twin = parts(original), private_apis.shallow_copy(original)
    assert parts(twin) == before
    twin.weight, twin.running_mean, twin.child = nn.Parameter(torch.zeros(2)), torch.ones(2), nn.ReLU()
    assert parts(original) == before
    assert not set(parts(twin)) & set(before)


def test_children_by_name():
    shared = nn.Sequential(nn.Tanh())
    module = nn.ModuleDict({"first": shared, "second": shared, "absent": None})
    assert private_apis.children_by_name(module) == {"first": shared, "second": shared}


def pyro_model(centre, *, spread):
    pyro.sample("x", pyro.distributions.Normal(centre, spread))


def pyro_mcmc(kernel, **options):
    return pyro.infer.MCMC(kernel, 5, warmup_steps=3, disable_progbar=True, **options)


@pytest.mark.parametrize(("library", "array"), [(pyro, torch.tensor), (numpyro, jax.numpy.array)])
def test_masks_of(library, array):
    normal = library.distributions.Normal(array([0.0, 1.0]), 1.0)
    masks = private_apis.masks_of(normal.mask(array([True, False])).to_event(1).mask(array(True)))
    assert [(mask.tolist(), dims) for mask, dims in masks] == [(True, 1), ([True, False], 0)]
    assert private_apis.masks_of(normal) == []


def test_pyro_has_run_and_its_run_arguments():
    mcmc = pyro_mcmc(pyro.infer.NUTS(pyro_model))
    assert not private_apis.pyro_has_run(mcmc)
    mcmc.run(3.0, spread=2.0)
    assert private_apis.pyro_has_run(mcmc)
    assert private_apis.run_arguments(mcmc) == ((3.0,), {"spread": 2.0})


def test_pyro_divergences():
    mcmc = pyro_mcmc(pyro.infer.NUTS(pyro_model, step_size=1e3, adapt_step_size=False))
    mcmc.run(3.0, spread=2.0)
    assert private_apis.pyro_divergences(mcmc) == len(mcmc.diagnostics()["divergences"]["chain 0"]) > 0


@pytest.mark.parametrize("sampler", [pyro.infer.HMC, pyro.infer.NUTS, pyro.infer.RandomWalkKernel])
def test_pyro_potential_gradients(sampler):
    draws, gradients = [], []

    def hook(kernel, draw, stage, step):
        draws.append(draw["x"].detach())
        gradients.append(private_apis.pyro_potential_gradients(kernel))

    pyro_mcmc(sampler(pyro_model), hook_fn=hook).run(3.0, spread=2.0)
    if sampler is pyro.infer.RandomWalkKernel:
        assert gradients == [None] * 8
    else:
        assert_close(gradients, [{"x": (draw - 3) / 4} for draw in draws])
        assert torch.stack(draws).std() > 0


def test_pyro_use_whole_plate():
    class Whole(pyro.poutine.messenger.Messenger):
        def _pyro_sample(self, message):
            if pyro.poutine.util.site_is_subsample(message):
                private_apis.pyro_use_whole_plate(message)

    def model():
        with pyro.plate("data", 6, subsample_size=2) as batch:
            pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))
        return batch

    nodes = pyro.poutine.trace(Whole()(model)).get_trace().nodes
    assert (nodes["_RETURN"]["value"].tolist(), nodes["x"]["value"].shape, nodes["x"]["scale"]) == (
        [*range(6)],
        (6,),
        1,
    )
    assert len(model()) == 2


def test_is_pyro_module():
    assert private_apis.is_pyro_module(PyroModule())
    assert private_apis.is_pyro_module(PyroModule[nn.Linear](1, 1))
    assert not private_apis.is_pyro_module(nn.Linear(1, 1))


def test_pyro_priors_have_the_names_of_their_sites():
    class Network(PyroModule):
        def __init__(self):
            super().__init__()
            self.gain = PyroSample(pyro.distributions.Exponential(1.0))
            self.layer = PyroModule[nn.Linear](1, 1)
            self.layer.bias = PyroSample(pyro.distributions.Normal(torch.zeros(1), 1.0).to_event(1))

        def forward(self):
            return self.gain * self.layer.bias

    network = Network()
    sites = pyro.poutine.trace(network).get_trace().nodes
    assert private_apis.pyro_priors(network) == {"gain": sites["gain"]["fn"]}
    assert private_apis.pyro_priors(network.layer) == {"layer.bias": sites["layer.bias"]["fn"]}


def numpyro_model(centre, *, spread):
    numpyro.sample("x", numpyro.distributions.Normal(centre, spread))


def potential(x):
    return jnp.sum(x**2) / 2


def test_numpyro_has_run_and_its_run_arguments():
    mcmc = numpyro.infer.MCMC(numpyro.infer.HMC(numpyro_model), num_warmup=1, num_samples=2, progress_bar=False)
    assert not private_apis.numpyro_has_run(mcmc)
    mcmc.run(jax.random.key(0), 3.0, spread=2.0)
    assert private_apis.numpyro_has_run(mcmc)
    assert private_apis.run_arguments(mcmc) == ((3.0,), {"spread": 2.0})


@pytest.mark.parametrize("name", ["NUTS", "HMC", "SA", "BarkerMH", "AIES", "ESS"])
def test_numpyro_model_and_numpyro_potential(name):
    sampler = getattr(numpyro.infer, name)
    assert private_apis.numpyro_model(sampler(numpyro_model)) is numpyro_model
    assert private_apis.numpyro_model(sampler(potential_fn=potential)) is None
    assert private_apis.numpyro_potential(sampler(potential_fn=potential)) is potential


def test_numpyro_potential_of_a_model():
    mcmc = numpyro.infer.MCMC(numpyro.infer.HMC(numpyro_model), num_warmup=1, num_samples=2, progress_bar=False)
    mcmc.run(jax.random.key(0), 3.0, spread=2.0)
    built = private_apis.numpyro_potential(mcmc.sampler, *private_apis.run_arguments(mcmc))
    assert built({"x": 7.0}) - built({"x": 3.0}) == pytest.approx(2)


@pytest.mark.parametrize("forward", [False, True])
def test_numpyro_uses_forward_mode(forward):
    sampler = numpyro.infer.NUTS(numpyro_model, forward_mode_differentiation=forward)
    assert private_apis.numpyro_uses_forward_mode(sampler) == forward
    assert private_apis.numpyro_uses_forward_mode(numpyro.infer.DiscreteHMCGibbs(sampler)) == forward
