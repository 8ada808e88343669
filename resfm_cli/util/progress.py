"""How long work tells its caller where it is. Only the command line turns this into text."""


class Progress:
    """Ignores everything. Subclass it to listen."""

    def start(self, stage: str, total: int | None = None) -> None:
        """A stage of `total` steps begins, and the one before it has ended."""

    def advance(self, steps: int = 1) -> None:
        """Steps of the current stage are done."""

    def note(self, message: str) -> None:
        """Something that the user should know now, such as a skipped file."""


SILENT = Progress()
