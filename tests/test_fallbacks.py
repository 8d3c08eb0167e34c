"""A fallback catches what the user's code raises, never a bug of ours, and is logged."""

import logging

import pytest
import torch

from torchquant._support.checks import as_count
from torchquant._support.fallbacks import Attempt
from torchquant._support.randomness import PrivateGenerators


class SimulatorError(Exception):
    pass


@pytest.mark.parametrize("kind", [AttributeError, KeyError, SimulatorError])
def test_any_error_of_the_users_is_caught_and_logged(kind, caplog):
    def users(x):
        raise kind("no batches")

    with caplog.at_level(logging.INFO, "torchquant"), Attempt("scoring", "one at a time") as attempt:
        torch.vmap(users)(torch.ones(2))
    assert isinstance(attempt.error, kind)
    assert "scoring: one at a time" in caplog.text
    assert "no batches" in caplog.text


def test_an_error_of_ours_is_caught_only_if_expected():
    with pytest.raises(ValueError, match="size"), Attempt("step", "fallback", RuntimeError):
        as_count(-1, "size")
    with Attempt("step", "fallback", ValueError) as attempt:
        as_count(-1, "size")
    assert isinstance(attempt.error, ValueError)


def test_a_call_that_one_of_our_modes_passes_on_is_still_the_users():
    with Attempt("step", "fallback") as attempt, PrivateGenerators():
        torch.ones(2)[5]
    assert isinstance(attempt.error, IndexError)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, MemoryError, UserWarning])
def test_interruptions_and_warnings_made_errors_get_through(kind):
    with pytest.raises(kind), Attempt("step", "fallback", Exception):
        raise kind
