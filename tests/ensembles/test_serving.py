"""An ensemble in service: safe, right on every head, and cheap."""

import copy
import io
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Bernoulli, Categorical, kl_divergence
from torch.testing import assert_close

import torchquant as tq
from tests.ensembles.networks import Recurrent, outputs, perturbed, small, with_own
from torchquant._support.fallbacks import PLAIN_TORCH

pytestmark = pytest.mark.filterwarnings("error")


def tensors_of(module):
    return {name: value.clone() for name, value in module.state_dict().items() if isinstance(value, torch.Tensor)}


class Stashing(nn.Linear):
    """Not safe under threads by itself."""

    def forward(self, x):
        self.latest = super().forward(x)
        threading.Event().wait(1e-4)
        return self.latest


@pytest.mark.slow
@pytest.mark.parametrize("build", [small, Recurrent, lambda: Stashing(4, 3)])
def test_many_threads_from_the_first_call(build):
    model = build()
    members = perturbed(model, 12)
    ensemble = tq.Ensemble(model, members, output="logits")
    before = tensors_of(ensemble)
    batches = [torch.randn(1 + size % 7, 4) for size in range(60)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(ensemble.predict, batches))
    assert_close(found, [outputs(members, batch).softmax(-1).mean(0) for batch in batches])
    assert_close(tensors_of(ensemble), before, rtol=0, atol=0)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("build", [small, Recurrent])
def test_a_call_that_is_cut_short_leaves_no_trace(build, error):
    model, x = build(), torch.randn(5, 4)
    members = perturbed(model, 12)
    failing = []

    def fail(*_):
        if failing:
            raise error

    list(model.modules())[-1].register_forward_hook(fail)
    ensemble = tq.Ensemble(model, members, output="logits")
    before = tensors_of(ensemble)
    for _ in range(2):  # on the first call, and on a later one
        failing.append(True)
        with pytest.raises(error):
            ensemble.predict(x)
        failing.clear()
        assert_close(ensemble(x), outputs(members, x))
    assert_close(tensors_of(ensemble), before, rtol=0, atol=0)


class Destructive(nn.Linear):
    def forward(self, x):
        self.weight.data.mul_(2)
        return super().forward(x.div_(255))


@pytest.mark.parametrize("plain", ["0", "1"])
def test_a_model_that_writes_to_its_inputs_and_its_weights(plain, monkeypatch):
    monkeypatch.setenv(PLAIN_TORCH, plain)
    model, x = Destructive(4, 3), 255 * torch.rand(5, 4)
    members = perturbed(model, 3)
    expected = torch.stack([copy.deepcopy(member)(x.clone()) for member in members])
    ensemble = tq.Ensemble(model, members, output="logits")
    for _ in range(3):
        assert_close(ensemble(x), expected)


def test_gradients_and_new_weights_reach_the_members():
    model, x = Recurrent(), torch.randn(5, 4, requires_grad=True)
    members, others = perturbed(model, 3), perturbed(model, 3)
    ensemble = tq.Ensemble(model, members, output="logits")
    with torch.inference_mode():
        ensemble(x)
    expected = torch.autograd.grad(sum(member(x).sum() for member in members), [x, members[1].head.bias])
    ensemble.requires_grad_()
    by_input, by_bias = torch.autograd.grad(ensemble(x).sum(), [x, ensemble.members.head.bias])
    assert_close((by_input, by_bias[1]), expected)
    ensemble.requires_grad_(False)
    for assign in (False, True):
        members, others = others, members
        ensemble.load_state_dict(tq.Ensemble(model, members, output="logits").state_dict(), assign=assign)
        assert_close(ensemble(x), outputs(members, x))


def made(way, model, members, inputs, **options):
    """Each way to an ensemble of all the members."""
    if way == "directly":
        return tq.Ensemble(model, members, **options)
    if way == "by callback":
        callback = tq.EnsembleCallback(model, len(members), inputs=inputs, **options)
        for member in members:
            model.load_state_dict(member.state_dict())
            callback.step()
        return callback.ensemble()
    ensemble = tq.compress_ensemble(model, members, len(members), inputs=inputs, **options)
    if way == "by loading":
        return tq.Ensemble.load(model, ensemble.state_dict(), transform=options.get("transform"))
    return ensemble


WAYS = pytest.mark.parametrize("way", ["directly", "by compressing", "by callback", "by loading"])


class Squeezed(nn.Sequential):
    def forward(self, x):
        return super().forward(x).squeeze()


HEADS = {
    "classes": (lambda: nn.Linear(3, 3), (3, 3), -1, lambda y: y.softmax(-1)),
    "squeezed classes": (lambda: Squeezed(nn.Linear(4, 3)), (3, 4), -1, lambda y: y.softmax(-1)),
    "one column": (lambda: nn.Linear(4, 1), (5, 4), -1, torch.sigmoid),
    "no column": (lambda: Squeezed(nn.Linear(4, 5), nn.Linear(5, 1)), (5, 4), -1, torch.sigmoid),
    "labels": (lambda: nn.Linear(4, 3), (5, 4), None, torch.sigmoid),
    "segments": (lambda: nn.Conv2d(1, 4, 1), (4, 1, 4, 4), 1, lambda y: y.softmax(2)),
    "one segment": (lambda: nn.Conv2d(1, 1, 1), (5, 1, 4, 4), 1, torch.sigmoid),
    "tokens": (lambda: nn.Linear(4, 3), (5, 6, 4), -1, lambda y: y.softmax(-1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize(
    ("way", "batch_first"), [("directly", True), ("directly", False), ("by callback", False), ("by loading", False)]
)
def test_one_example_means_what_a_batch_does(way, head, batch_first):
    build, shape, class_dim, link = HEADS[head]
    model, x = build(), torch.randn(shape)
    members = perturbed(model, 4)
    expected = link(outputs(members, x)).mean(0)
    ensemble = made(way, model, members, x, output="logits", class_dim=class_dim)
    calls = [(x, expected), (x[0], expected[0])]
    for inputs, prediction in calls if batch_first else calls[::-1]:
        assert_close(ensemble.predict(inputs), prediction)


@WAYS
@pytest.mark.parametrize(
    ("model", "shape", "cure"),
    [
        (nn.Conv2d(1, 4, 1), (5, 1, 4, 4), "class_dim=1"),
        (nn.Conv1d(2, 1, 1), (5, 2, 6), "class_dim=1"),
        (nn.Sequential(nn.Linear(4, 1), nn.Flatten()), (5, 6, 4), "class_dim=None"),
    ],
)
def test_classes_that_seem_to_be_elsewhere(way, model, shape, cure):
    x, members = torch.randn(shape), perturbed(model, 3)
    with pytest.warns(UserWarning, match=cure):
        made(way, model, members, x, output="logits").predict(x)
    last = model(x).ndim - 1
    ensemble = made(way, model, members, x, output="logits", class_dim=last)
    assert_close(ensemble.predict(x), outputs(members, x).softmax(-1).mean(0))


class Returning(nn.Linear):
    def forward(self, x):
        return self.wrap(super().forward(x))


@WAYS
@pytest.mark.parametrize(
    ("wrap", "transform"),
    [
        (lambda y: {"loss": None, "logits": y}, None),
        (lambda y: SimpleNamespace(logits=y), None),
        (lambda y: (2 * y, y), lambda returned: returned[1]),
    ],
)
def test_outputs_that_are_not_one_tensor(way, wrap, transform):
    model, x = Returning(4, 3), torch.randn(5, 4)
    model.wrap = wrap
    members = perturbed(model, 12)
    expected = torch.stack([nn.Linear.forward(member, x) for member in members]).softmax(-1).mean(0)
    assert_close(made(way, model, members, x, output="logits", transform=transform).predict(x), expected)
    if transform is not None:
        with pytest.raises(TypeError, match="transform="):
            made(way, model, members, x, output="logits").predict(x)
        with pytest.raises(ValueError, match="saved with a transform"):
            tq.Ensemble.load(model, tq.Ensemble(model, members, output="logits", transform=transform).state_dict())


@pytest.mark.parametrize("class_dim", [1, None])
def test_entropy_and_mutual_information(class_dim):
    model, x, weights = nn.Conv1d(2, 3, 1), torch.randn(5, 2, 4), torch.tensor([0.5, 0.2, 0.3])
    members = perturbed(model, 3, spread=1.0)
    logits = outputs(members, x)
    each = Bernoulli(logits=logits) if class_dim is None else Categorical(logits=logits.movedim(2, -1))
    mixture = type(each)(probs=torch.tensordot(weights, each.probs, 1))
    ensemble = tq.Ensemble(model, members, output="logits", class_dim=class_dim, weights=weights)
    assert_close(ensemble.entropy(x), mixture.entropy())
    assert_close(
        ensemble.mutual_information(x),
        torch.tensordot(weights, kl_divergence(each, mixture.expand(each.batch_shape)), 1),
    )
    with pytest.raises(ValueError, match="use variance"):
        tq.Ensemble(model, members, output="regression").entropy(x)


class Noisy(nn.Linear):
    def forward(self, x):
        return super().forward(nn.functional.dropout(x, 0.5, training=True))


@WAYS
def test_a_random_output_is_refused(way):
    model, x = Noisy(4, 3), torch.randn(9, 4)
    with pytest.raises(ValueError, match="output is random"):
        made(way, model, perturbed(model, 3), x, output="logits").predict(x)


def compile_forward(model):
    model.forward = torch.compile(model.forward, backend="eager")
    return model


def compile_last_forward(model):
    compile_forward(model[-1])
    return model


def compile_last_layer(model):
    model[-1] = torch.compile(model[-1], backend="eager")
    return model


def compile_in_place(model):
    model.compile(backend="eager")
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        compile_forward,
        compile_last_forward,
        compile_last_layer,
        compile_in_place,
        lambda model: torch.compile(model, backend="eager"),
        nn.DataParallel,
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_compiled_and_parallel_models(wrap):
    members, x = perturbed(small(), 6), torch.randn(9, 4)
    ensemble = tq.compress_ensemble(wrap(small()), members, 3, inputs=x, output="logits")
    assert_close(ensemble(x), outputs(members, x)[ensemble.indices])


class Closure(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(4, 4), nn.Linear(4, 3)
        self.features = lambda x: self.first(x)

    def forward(self, x):
        return self.last(self.features(x))


def test_a_closure_over_the_users_model_is_refused_if_it_matters():
    model, x = Closure(), torch.randn(5, 4)
    members = perturbed(model, 3)
    with pytest.raises(ValueError, match=r"reaches 'first\.\w+' through a closure"):
        tq.Ensemble(model, members, output="logits")(x)
    heads = [with_own(model, member, "last") for member in members]
    assert_close(tq.Ensemble(model, heads, output="logits")(x), outputs(heads, x))


class Counting(nn.Linear):
    calls = 0

    def forward(self, x):
        Counting.calls += 1
        return super().forward(x)


@pytest.mark.parametrize(("head", "passes"), [(nn.Linear(4, 3), 1), (Recurrent(), 8)])
def test_a_shared_backbone_is_stored_once_and_run_once_if_vmap_can_run_the_heads(head, passes):
    model, x = nn.Sequential(Counting(50_000, 4), nn.ReLU(inplace=True), head), torch.randn(6, 50_000)
    members = [with_own(model, member, "2") for member in perturbed(model, 10)]
    ensemble, file = tq.compress_ensemble(model, members, 8, inputs=x, output="logits"), io.BytesIO()
    assert_close(ensemble(x), outputs(members, x)[ensemble.indices])
    Counting.calls = 0
    ensemble.predict(x)
    assert Counting.calls == passes
    torch.save(ensemble.state_dict(), file)
    assert file.tell() < 1.1 * 4 * 200_000


class Tapped(nn.Module):
    """Reads a feature from inside its backbone with a hook."""

    def __init__(self):
        super().__init__()
        self.backbone, self.head, self.taps = nn.Sequential(nn.Linear(4, 4), nn.Tanh()), Recurrent(), []
        self.backbone[0].register_forward_hook(self.tap)

    def tap(self, _, __, output):
        self.taps.append(output)

    def forward(self, x):
        self.taps.clear()
        return self.head(self.backbone(x) + sum(self.taps))


def test_a_backbone_with_side_effects_is_rerun():
    model, x = Tapped(), torch.randn(5, 4)
    members = [with_own(model, member, "head") for member in perturbed(model, 3)]
    ensemble = tq.Ensemble(model, members, output="logits")
    for _ in range(2):
        assert_close(ensemble(x), outputs(members, x))


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sets(st.sampled_from(["0", "1", "4"])), st.sets(st.sampled_from(["0", "1", "4"])), st.integers(1, 12))
def test_any_sharing_predicts_like_a_loop_and_loads_over_any_other(own, others_own, count):
    warnings.simplefilter("ignore", tq.InputWarning)  # members may be all the same, or share stale statistics
    model, x = small(), torch.randn(5, 4)
    members, others = (
        [with_own(model, member, *layers) for member in perturbed(model, count)] for layers in (own, others_own)
    )
    ensemble = tq.Ensemble(model, members, output="logits")
    assert_close(ensemble(x), outputs(members, x))
    holder = nn.Sequential(tq.Ensemble(small(), others, output="regression"))
    holder(x)
    holder.load_state_dict(nn.Sequential(ensemble).state_dict())
    for twin in (holder[0], tq.Ensemble.load(small(), ensemble.state_dict()), pickle.loads(pickle.dumps(ensemble))):
        assert torch.equal(twin.predict(x), ensemble.predict(x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_member_is_a_plain_module():
    model, x = small(), torch.randn(5, 4)
    members = [with_own(model, member, "4") for member in perturbed(model, 3)]
    ensemble = tq.Ensemble(model, members, output="logits")
    assert_close(outputs(list(ensemble), x), outputs(members, x))
    last = ensemble[-1]
    assert type(last) is nn.Sequential
    assert_close(last.state_dict(), members[2].state_dict())
    assert last[4].weight.untyped_storage().nbytes() == 4 * last[4].weight.numel()
    exported = torch.export.export(last, (x,), strict=False).module()
    for form in (exported, torch.compile(last, backend="eager", fullgraph=True), pickle.loads(pickle.dumps(last))):
        assert_close(form(x), members[2](x))
    warnings.filterwarnings("ignore", "Unable to find the path of the module")  # torch 2.6 exports it all the same
    for form in (torch.export.export(ensemble, (x,), strict=False).module(), torch.compile(ensemble, backend="eager")):
        assert_close(form(x), outputs(members, x))
    last[0].weight.zero_()
    assert_close(ensemble(x), outputs(members, x))
    assert_close(ensemble.draws["4.bias"], torch.stack([member[4].bias for member in members]))
    with pytest.raises(IndexError, match="no member 3"):
        ensemble[3]


def test_function_transforms_of_an_ensemble():
    model, x = small(), torch.randn(5, 4)
    members = [with_own(model, member, "4").eval() for member in perturbed(model, 3)]

    def predict(inputs):
        return sum(member(inputs).softmax(-1) for member in members) / 3

    ensemble = tq.Ensemble(model, members, output="logits")
    assert_close(torch.func.jacrev(ensemble.predict)(x), torch.func.jacrev(predict)(x))
    ensemble = tq.Ensemble(model, members, output="logits")
    assert_close(torch.vmap(ensemble.predict)(x[:, None])[:, 0], predict(x))
