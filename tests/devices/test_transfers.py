"""The means by which few values travel from a device. These tests need no device."""

import pytest
import torch
from torch.testing import assert_close

from tests.machines import MPS, PretendMps
from tests.reference import normal
from torchquant._support.randomness import PrivateGenerators
from torchquant._support.transfers import fetched
from torchquant.ensembles.fingerprints import fingerprints

X = normal(300, 200).float()  # several blocks of a fingerprint, and part of another


def test_tensors_of_any_kind_are_fetched_together():
    def assorted(x):
        return [x[0, :3] > 0, x.T, x[0, 0], x[:1, 0], x[:0], x[1, :1].expand(5), x[2, 1:4].half(), x.long()]

    with PretendMps():
        found = fetched([*assorted(X.to(MPS)), X])
        assert all(tensor.is_cpu for tensor in found)
    assert_close(found, [*assorted(X), X], rtol=0, atol=0)


def nudged(x, place):
    x = x.clone()
    x[place] = torch.nextafter(x[place], x[place] + 1)
    return x


CHANGES = {
    "the first bit": (X, nudged(X, (0, 0))),
    "the last bit": (X, nudged(X, (-1, -1))),
    "every sign": (X.double(), -X.double()),
    "the order of rows": (X, X.flip(0)),
    "a permutation matrix": (torch.eye(64), torch.eye(64).roll(1, 0)),
    "an odd number of halves": (X[0, 1:4].half(), X[0, 2:5].half()),
    "a flag": (torch.tensor(True), torch.tensor(False)),
    "the dtype alone": (X, X.view(torch.int32)),
    "the shape alone": (X, X.view(200, 300)),
}


@pytest.mark.parametrize(("before", "after"), CHANGES.values(), ids=CHANGES)
def test_a_fingerprint_shows_a_change(before, after):
    found = fingerprints({"before": before, "after": after})
    assert found["before"] != found["after"]
    assert found["before"] == fingerprints({"copy": before.clone()})["copy"]


def test_a_sparse_tensor_has_no_fingerprint():
    assert fingerprints({"sparse": X.to_sparse()}) == {}


DRAWS = {
    "made": lambda x: torch.randn(3, device=x.device),
    "from arguments": lambda x: torch.normal(x, x.abs()),
    "in place": lambda x: (x.uniform_(), x),
    "by keyword": lambda x: (torch.nn.init.normal_(x), x),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_numbers_that_are_drawn_on_the_host_are_the_cpus(draw):
    with PrivateGenerators(seed=1):
        expected = draw(X.clone())
    with PretendMps():
        x = X.to(MPS)
        with PrivateGenerators(seed=1, on_host=True):
            found = draw(x)
        assert all(part.device == MPS for part in found)
    assert_close(found, expected, rtol=0, atol=0)
