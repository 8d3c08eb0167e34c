import matplotlib
import pytest
import torch
from hypothesis import settings

import torchquant

matplotlib.use("agg")
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, tq=torchquant)
