"""Outputs that are not what they seem: padding, probabilities called logits, and dropout that is switched off."""

import pytest
import torch
from torch import nn

import torchquant as tq
from tests.ensembles.networks import perturbed, small

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Tagger(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Embedding(20, 4), nn.Linear(4, 3))

    def forward(self, tokens, attention_mask=None, src_key_padding_mask=None, lengths=None):
        return super().forward(tokens)


MASKS = {"attention_mask": torch.Tensor.long, "src_key_padding_mask": torch.logical_not, "lengths": lambda m: m.sum(1)}


@pytest.mark.parametrize("name", MASKS)
@pytest.mark.parametrize(("output", "distil"), [("logits", 0), ("regression", 0), ("logits", 5)])
def test_the_pad_token_changes_nothing(name, output, distil):
    model, tokens = Tagger(), torch.randint(2, 20, (60, 12))
    members, real = perturbed(model, 30), torch.arange(12) < torch.randint(1, 4, (60, 1))
    inputs = [{"tokens": tokens.where(real, pad), name: MASKS[name](real)} for pad in (0, 1)]
    first, second = (tq.compress_ensemble(model, members, 4, inputs=i, output=output, distil=distil) for i in inputs)
    assert torch.equal(first.indices, second.indices)
    assert not distil or first.report.centre[0] == pytest.approx(second.report.centre[0])
    if not distil:
        unpadded = tq.compress_ensemble(model, members, 4, inputs=tokens[real], output=output)
        assert torch.equal(first.indices, unpadded.indices)


def test_an_output_as_wide_as_the_sequence_is_long_is_not_masked():
    class Pooled(nn.Embedding):
        def forward(self, tokens, attention_mask=None):
            return super().forward(tokens).mean(1)

    model, tokens = Pooled(20, 6), torch.randint(20, (60, 6))
    members, mask = perturbed(model, 30), (torch.arange(6) < 2).long().expand(60, 6)
    masked, plain = (
        tq.compress_ensemble(model, members, 4, inputs=i, output="regression") for i in ((tokens, mask), tokens)
    )
    assert torch.equal(masked.indices, plain.indices)


@pytest.mark.parametrize(("width", "last"), [(3, nn.Softmax(-1)), (1, nn.Sigmoid())])
def test_probabilities_given_as_logits(width, last):
    model, x = nn.Sequential(nn.Linear(4, width), last), torch.randn(30, 4)
    members = perturbed(model, 5)
    with pytest.warns(tq.InputWarning, match='pass output="probabilities"'):
        tq.compress_ensemble(model, members, 2, inputs=x, output="logits")
    with pytest.warns(tq.InputWarning, match='pass output="probabilities"'):
        tq.Ensemble(model, members, output="logits").predict(x)
    tq.compress_ensemble(model, members, 2, inputs=x, output="probabilities")


def test_logits_that_happen_to_look_like_probabilities_are_quiet():
    tq.Ensemble(nn.Linear(1, 1), torch.tensor([[0.0, 0.3], [0.0, 0.6]]), output="logits").predict(torch.ones(5, 1))


def test_one_dropout_network_is_no_ensemble_and_the_cure_samples_its_dropout():
    model, x = small(), torch.randn(30, 4)
    with pytest.warns(tq.InputWarning, match="dropout"):
        tq.Ensemble(model, [model] * 5, output="logits").predict(x)
    with pytest.warns(tq.InputWarning, match="Dropout"):
        tq.Ensemble(model, [model], output="logits").mutual_information(x)

    weight = model[4].weight.detach()
    members = {"4.weight": weight * nn.functional.dropout(torch.ones(3000, 1, 8), 0.5)}
    model.eval()[3].train()
    sampled = torch.stack([model(x).detach() for _ in range(3000)])
    model[4].bias.requires_grad_(False)
    torch.testing.assert_close(
        tq.Ensemble(model, members, output="regression").variance(x), sampled.var(0), rtol=0.2, atol=0
    )
