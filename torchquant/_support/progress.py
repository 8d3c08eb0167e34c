"""Progress bars."""

import sys
from collections.abc import Iterable, Sequence
from typing import TypeVar

Item = TypeVar("Item")

QUIET_SECONDS = 2.0  # shorter work ends before a bar could tell anyone anything


def track(items: Sequence[Item] | Iterable[Item], description: str, progress: bool | None) -> Iterable[Item]:
    """Iterate with a bar: always, never, or (`None`) on long work at a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        return items
    from tqdm.auto import tqdm

    return tqdm(items, desc=description, delay=0 if progress else QUIET_SECONDS, leave=bool(progress))
