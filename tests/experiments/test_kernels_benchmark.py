"""The benchmark of users' kernels, on tiny inputs. What it says about time is not judged."""

import pytest

from experiments.benchmarks import kernels
from tests.experiments.test_benchmarks import tables_in

pytestmark = pytest.mark.slow


def test_every_kernel_chooses_as_jax_does(capsys, monkeypatch):
    import jax

    monkeypatch.setattr(kernels, "in_new_process", lambda function, *arguments: function(*arguments))
    precision = jax.config.jax_enable_x64
    try:
        kernels.main(quick=True)
    finally:
        jax.config.update("jax_enable_x64", precision)
    ratios, growth = tables_in(capsys.readouterr().out)
    assert [row["same indices"] for row in ratios] == ["", *["yes"] * len(kernels.KERNELS)]
    assert [row["kernel"] for row in growth] == ["`forward`, of any form", "`profile`"]
