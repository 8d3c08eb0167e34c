"""Each private name of Numba's that we use still means what we take it to mean."""

import numba
import numpy as np

from torchquant._native import private_apis


def test_numba_without_reference_counts():
    def first(values):
        return values[0]

    def counts_references(**options):
        function = numba.njit(**options)(first)
        assert function(np.array([3.0])) == 3
        return "NRT_decref" in function.inspect_llvm(function.signatures[0])

    assert counts_references()
    assert not counts_references(**private_apis.NUMBA_WITHOUT_REFERENCE_COUNTS)
