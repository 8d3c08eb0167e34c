"""What thinning has to tell the user."""

from torchquant._support.notices import warn
from torchquant._support.progress import Announce


class Findings:
    """Everything goes into the report. What puts the summary in doubt is a warning too.

    `announce` tells a user who is waiting which phase has begun.
    """

    def __init__(self, notes: list[str], warnings: list[str], announce: Announce) -> None:
        self.announce = announce
        self.notes = list(notes)
        self.warnings = list(warnings)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warn(f"thin: {message}.")
