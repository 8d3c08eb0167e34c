import io
import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchquant as tq
from tests.reference import normal
from torchquant.streaming.pivotal import merge_pairs


def fed(x, batch, kernel=None, size=8, **options):
    stream = tq.StreamingQuantiser(kernel or tq.EnergyKernel(), size, **options)
    for part in x.split(batch):
        stream.update(part)
        assert stream.held <= stream.capacity
    return stream


def test_merging_is_unbiased():
    gram, weights, random = tq.EnergyKernel()(normal(8, 2)).numpy(), np.arange(1.0, 9), np.random.default_rng(0)
    results = np.array([merge_pairs(gram, weights, 5, random) for _ in range(20_000)])
    assert ((results > 0).sum(1) == 3).all()
    np.testing.assert_allclose(results.mean(0), weights, atol=0.15)


@pytest.mark.slow
def test_merging_again_and_again_is_unbiased():
    x = normal(5, 1)
    survivors = [fed(x, 5, size=1, capacity=2, seed=seed).state_dict()["held"]["indices"] for seed in range(200)]
    np.testing.assert_allclose(torch.cat(survivors).bincount() / 200, 0.2, atol=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_each_merge_is_of_the_pair_that_adds_least_to_the_expected_mmd(seed):
    x, before = normal(9, 2, seed=seed).numpy(), normal(9, seed=seed + 1).exp().numpy()

    def added_error(pair):
        """Under a linear kernel, the squared MMD is the squared shift of the weighted sum."""
        (a, b), weights = x[list(pair)], before[list(pair)]
        shifts = np.array([weights[1] * (a - b), weights[0] * (b - a)])
        return np.average(np.square(shifts).sum(1), weights=weights)

    start = before
    for merges in range(1, 8):
        after = merge_pairs(x @ x.T, start, merges, np.random.default_rng(0))
        cheapest = min(itertools.combinations(np.flatnonzero(before), 2), key=added_error)
        assert tuple(np.flatnonzero(after != before)) == cheapest
        before = after


def test_unique_forbids_repeats():
    x = torch.tensor([0.0] * 7 + [1.0, 2.0])
    repeating, distinct = (fed(x, 9, size=6, unique=unique).selection().indices for unique in (False, True))
    assert len(repeating.unique()) < len(distinct.unique()) == 6


def test_early_and_late_points_weigh_the_same():
    x = torch.cat([normal(3000, 2), normal(24_000, 2, seed=1) + 20, normal(3000, 2, seed=2) + 40])
    selection = fed(x, 700, size=20, capacity=100).selection()
    assert torch.bucketize(selection.indices, torch.tensor([3000, 27_000]), right=True).bincount().tolist() == [
        2,
        16,
        2,
    ]
    assert torch.equal(selection.points, x[selection.indices])


@pytest.mark.slow
def test_it_is_nearly_as_good_as_seeing_everything():
    x, kernel = normal(6000, 3), tq.GaussianKernel()
    streamed = tq.mmd(fed(x, 1000, kernel, 16).selection().points, x, kernel)
    assert streamed < 1.2 * tq.Quantiser(kernel)(x, 16).discrepancy


@pytest.mark.slow
@settings(max_examples=8)
@given(batch=st.integers(1, 150), stop=st.integers(1, 149))
def test_neither_batch_sizes_nor_a_restart_matter(batch, stop):
    x, file = normal(150, 2), io.BytesIO()
    torch.save(fed(x[:stop], batch, capacity=20).state_dict(), file)
    resumed = tq.StreamingQuantiser(tq.EnergyKernel(), 8, capacity=20)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    resumed.update(x[stop:])
    assert torch.equal(resumed.selection().indices, fed(x, 150, capacity=20).selection().indices)


def test_a_stein_kernel_aims_at_its_own_target():
    stream = fed(normal(3000, 2) * 2 + 1, 500, tq.SteinKernel(tq.IMQKernel(), score=torch.neg), 20)
    assert stream.selection().points.mean(0).abs().max() < 0.1


def test_a_bad_batch_changes_nothing():
    stream = tq.StreamingQuantiser(tq.EnergyKernel(), 8)
    with pytest.raises(ValueError, match="no points"):
        stream.selection()
    buffer = normal(3, 2)
    stream.update(buffer)
    buffer.fill_(torch.nan)
    for batch, message in ((buffer, "NaN in row 0"), (normal(3, 4), "unlike earlier ones")):
        with pytest.raises(ValueError, match=message):
            stream.update(batch)
    assert stream.selection().points.isfinite().sum() == 6


@pytest.mark.parametrize("kernel", [tq.EnergyKernel(), tq.SteinKernel(tq.IMQKernel())])
def test_as_pyros_hook(kernel):
    import pyro
    from pyro.infer import MCMC, NUTS

    def model():
        pyro.sample("rates", pyro.distributions.Gamma(torch.full((2,), 3.0), 1.0).to_event(1))

    stream = tq.StreamingQuantiser(kernel, 5, capacity=16)
    mcmc = MCMC(NUTS(model), 40, warmup_steps=25, hook_fn=stream, disable_progbar=True)
    mcmc.run()
    selection = stream.selection()
    assert stream.seen == 40
    torch.testing.assert_close(selection.points["rates"], mcmc.get_samples()["rates"][selection.indices])
    if isinstance(kernel, tq.SteinKernel):
        rates = selection.points["rates"]
        assert selection.discrepancy == pytest.approx(float(tq.ksd(rates.log(), 3 - rates, selection.kernel)), rel=1e-4)
