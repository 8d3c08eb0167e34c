"""The stand-in itself. One that counted nothing, or refused nothing, would pass every job."""

import os
from pathlib import Path

import pytest

from tests.devices.stand_in import compiler
from tests.reference import run_python

PROGRAM = """
    import pytest
    import torch
    from tests.devices.stand_in import StandIn, Work

    stand_in = StandIn()
    x = torch.arange(8.0).to(stand_in.device)
    wide = x.double()
    squares = x[:4] * x[4:]
    total = wide + wide
    del wide
    assert float(squares[1]) == 5 and total.tolist()[-1] == 14
    expected = Work(
        operations=3, waits=2, uploads=1, bytes_to_host=64, float64_share=8 / 12, peak_bytes=176, kept_bytes=112
    )
    assert stand_in.work() == expected, stand_in.work()

    stand_in.start_counting()
    x[x > 2]
    assert stand_in.work().waits == 1

    assert (x * torch.tensor(2.0)).device == stand_in.device
    with pytest.raises(RuntimeError, match="same device"):
        x * torch.ones(8)
    with pytest.raises(TypeError):
        x.numpy()
"""


@pytest.mark.slow
@pytest.mark.skipif(not compiler() and os.environ.get("TORCHQUANT_REQUIRE_ALL") != "1", reason="needs a C++ compiler")
def test_it_counts_exactly_and_refuses_to_mix_with_the_cpu():
    run_python(PROGRAM, cwd=Path(__file__).parents[2])
