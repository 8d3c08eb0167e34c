"""A pretrained model, downloaded from Hugging Face, against its members run in a plain loop."""

import copy

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torchquant as tq
from tests.ensembles.networks import with_own
from tests.ensembles.test_deployment import reloaded

transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.slow

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
SENTENCES = [
    f"the {thing} was {verdict}"
    for thing in ("soup", "late train", "film", "hotel by the sea")
    for verdict in ("good", "very bad", "not what we had hoped for", "fine")
]
CLOSE = {"atol": 1e-4, "rtol": 1e-4}


class Case:
    """A model, two members that differ everywhere, inputs, and the model's last layer."""

    def __init__(self, model, inputs, head):
        self.model, self.inputs, self.head = model.eval(), inputs, head
        self.members = [copy.deepcopy(model).requires_grad_(False) for _ in range(2)]
        for member in self.members:
            for name, tensor in member.named_parameters():
                tensor += torch.randn_like(tensor) * (0.1 if name.startswith(head) else 0.01 * tensor.std())
        self.heads = [with_own(model, member, head) for member in self.members]

    def rows(self, count, tokens=None):
        return {
            name: (values[:count, :tokens] if values.ndim == 2 else values[:count]).clone()
            for name, values in self.inputs.items()
        }

    def ensemble(self, members):
        return tq.Ensemble(self.model, members, output="logits")

    def distilled(self, vary):
        return tq.compress_ensemble(
            self.model, self.members, 3, inputs=self.inputs, output="logits", distil=2, vary=vary
        )


def minilm(**options):
    torch.manual_seed(0)
    inputs = transformers.AutoTokenizer.from_pretrained(MINILM)(SENTENCES, padding=True, return_tensors="pt")
    model = transformers.AutoModelForSequenceClassification.from_pretrained(MINILM, num_labels=3, **options)
    return Case(model, dict(inputs), "classifier")


@pytest.fixture(scope="module")
def text():
    """The model's first layer alone, since the other five only repeat it."""
    return minilm(num_hidden_layers=1)


@torch.no_grad()
def looped(members, inputs):
    return torch.stack([member(**inputs).logits for member in members])


def copies(ensemble):
    return [ensemble[index] for index in range(len(ensemble))]


def differing(members):
    first, second = (member.state_dict() for member in members[:2])
    return {name for name in first if not torch.equal(first[name], second[name])}


class Layers(TorchFunctionMode):
    """Counts linear layers and convolutions, and separately those that `vmap` runs for several members."""

    count = stacked = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function in (nn.functional.linear, torch.conv2d):
            self.count += 1
            self.stacked += torch._C._functorch.is_batchedtensor(result)
        return result


def layers_of(model):
    return sum(isinstance(module, nn.Linear | nn.Conv2d) for module in model.modules())


def layers_in(graph):
    calls = [str(node.target) for node in graph.nodes if node.op == "call_function"]
    return sum("linear" in call or "conv2d" in call for call in calls)


def test_the_head_is_found_and_the_trunk_runs_once(tmp_path):
    case = minilm()
    ensemble, inputs = case.distilled("head"), case.rows(5)
    members = copies(ensemble)
    assert set(ensemble.report.varied) == differing(members) == {f"{case.head}.weight", f"{case.head}.bias"}
    assert_close(ensemble(**inputs), looped(members, inputs), **CLOSE)
    with Layers() as layers:
        ensemble(**inputs)
    assert (layers.count, layers.stacked) == (layers_of(case.model), 1)

    pytest.importorskip("safetensors.torch").save_file(ensemble.state_dict(), tmp_path / "heads.safetensors")
    loaded = tq.Ensemble.load(case.model, tmp_path / "heads.safetensors")
    assert_close(loaded(**inputs), looped(members, inputs), **CLOSE)
    one = sum(tensor.nbytes for tensor in case.model.state_dict().values())
    head = sum(tensor.nbytes for tensor in case.model.get_submodule(case.head).parameters())
    assert (tmp_path / "heads.safetensors").stat().st_size < 1.01 * (one + 2 * head)


def test_norms_vary_by_name(text):
    ensemble, inputs = text.distilled(["LayerNorm"]), text.rows(3)
    members = copies(ensemble)
    assert differing(members) == {key for key, _ in text.model.named_parameters() if ".LayerNorm." in key}
    assert_close(ensemble(**inputs), looped(members, inputs), **CLOSE)


def test_adapters_vary_by_name_on_an_untouched_backbone(text):
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(task_type="SEQ_CLS", r=2, init_lora_weights=False)
    model = peft.get_peft_model(copy.deepcopy(text.model), config).eval()
    adapters = {name: tensor.detach() for name, tensor in model.named_parameters() if "lora_" in name}
    draws = {name: tensor + 0.05 * torch.randn(5, *tensor.shape) for name, tensor in adapters.items()}
    ensemble = tq.compress_ensemble(
        model, draws, 2, inputs=text.inputs, output="logits", distil=2, vary=["lora_A", "lora_B"]
    )
    members, inputs = copies(ensemble), text.rows(5, 6)
    assert differing(members) == adapters.keys()
    assert differing([model, members[0]]) == adapters.keys()
    assert_close(ensemble(**inputs), looped(members, inputs), **CLOSE)


@pytest.mark.skipif(torch.__version__ < (2, 7), reason="its compiler does not always trace a transformer under vmap")
def test_one_compiled_graph_runs_the_trunk_once_at_any_size(text):
    def backend(graph, _):
        graphs.append(graph.graph)
        return graph.forward

    torch.compiler.reset()
    graphs = []
    compiled = torch.compile(text.ensemble(text.heads), backend=backend, fullgraph=True, dynamic=True)
    for inputs in (text.rows(5, 7), text.rows(7, 6)):
        assert_close(compiled(**inputs), looped(text.heads, inputs), **CLOSE)
    assert list(map(layers_in, graphs)) == [layers_of(text.model)]


def test_an_exported_file_takes_other_sizes(text):
    members, example = text.heads, text.rows(5)
    free = torch.export.Dim.DYNAMIC
    shapes = {name: {0: free, 1: free} if values.ndim == 2 else {0: free} for name, values in example.items()}
    program = torch.export.export(text.ensemble(members), (), example, dynamic_shapes=shapes, strict=False)
    assert layers_in(program.graph) == layers_of(text.model) + 1
    served = reloaded(program)
    for inputs in (text.rows(7, 6), text.rows(1)):
        assert_close(served(**inputs), looped(members, inputs), **CLOSE)
