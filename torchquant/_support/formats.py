"""Format versions of what users save."""

from collections.abc import Iterable, Mapping
from typing import Any

VERSIONS = {"Ensemble": 4, "EnsembleCallback": 4, "StreamingQuantiser": 1}


def header(kind: str) -> dict[str, Any]:
    return {"format": f"torchquant.{kind}", "version": VERSIONS[kind]}


def check_header(state: Any, kind: str, entries: Iterable[str] = ()) -> None:
    """Check that `state` is of this kind, in a format that can be read, and that it has these `entries`."""
    if not isinstance(state, Mapping) or state.get("format") != f"torchquant.{kind}":
        raise ValueError(f"this is not a saved {kind}; load what {kind}.state_dict() returned")
    check_entries(state, kind, ["version"])
    if state["version"] > VERSIONS[kind]:
        raise ValueError(
            f"this {kind} was saved in format {state['version']}, and this release reads up to {VERSIONS[kind]}; "
            "upgrade torchquant"
        )
    check_entries(state, kind, entries)


def check_entries(state: Mapping[str, Any], kind: str, entries: Iterable[str]) -> None:
    if missing := [name for name in entries if name not in state]:
        raise ValueError(f"this saved {kind} lacks {missing[0]!r}; load the whole of what {kind}.state_dict() returned")


def check_settings(saved: Mapping[str, Any], current: Mapping[str, Any], kind: str) -> None:
    check_entries(saved, kind, current)
    for name, value in current.items():
        if saved[name] != value:
            raise ValueError(f"the {kind} was saved with {name}={saved[name]!r}, not {value!r}; build it with that")
