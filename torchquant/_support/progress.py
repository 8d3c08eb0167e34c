"""Progress bars."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")
Announce = Callable[[str], None]  # says which phase of the work is beginning

QUIET_SECONDS = 2.0  # shorter work ends before a bar could tell anyone anything
REFRESH_SECONDS = 0.5


def track(items: Sequence[Item] | Iterable[Item], description: str, progress: bool | None) -> Iterable[Item]:
    """Iterate with a bar: always, never, or (`None`) on long work at a terminal or in a notebook."""
    return _counted(items, description, progress) if _is_wanted(progress) else items


@contextmanager
def phases(description: str, progress: bool | None) -> Iterator[Announce]:
    """Show the time spent and the phase last announced, on the same terms as `track`, for work that is no loop."""
    if not _is_wanted(progress):
        yield lambda phase: None
        return
    with _line(description, progress, bar_format="{desc} [{elapsed}]", leave=False, mininterval=0) as line:

        def announce(phase: str) -> None:
            line.set_description_str(f"{description}: {phase}", refresh=False)
            line.update(0)  # unlike a refresh, this waits out the delay

        yield announce


def _counted(items: Iterable[Item], description: str, progress: bool | None) -> Iterator[Item]:
    total = len(items) if isinstance(items, Sized) else None
    with _line(description, progress, total=total, leave=bool(progress), smoothing=0) as line:
        for item in items:
            yield item
            line.update()


@contextmanager
def _line(description: str, progress: bool | None, **options: Any) -> Iterator[Any]:
    """A tqdm line that appears and keeps time by itself."""
    from tqdm.auto import tqdm

    line = tqdm(desc=description, delay=0 if progress else QUIET_SECONDS, miniters=0, **options)
    finished = threading.Event()

    def keep_time() -> None:
        while not finished.wait(REFRESH_SECONDS):
            line.update(0)

    # A phase or an item may be one long call into a library, so another thread keeps the line moving.
    clock = threading.Thread(target=keep_time, name="torchquant-progress", daemon=True)
    clock.start()
    try:
        yield line
    finally:
        finished.set()
        clock.join()
        line.close()


def _is_wanted(progress: bool | None) -> bool:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return watched if progress is None else progress
