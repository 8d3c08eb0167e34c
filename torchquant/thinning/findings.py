"""What thinning has to tell the user."""

from torchquant._support.notices import warn


class Findings:
    """Everything goes into the report. What puts the summary in doubt is a warning too."""

    def __init__(self, notes: list[str], warnings: list[str]) -> None:
        self.notes = list(notes)
        self.warnings = list(warnings)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warn(f"thin: {message}.")
