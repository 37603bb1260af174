"""The errors that sitktopo raises."""


class TopologyError(Exception):
    """The base of every error that sitktopo raises."""


class InputError(TopologyError, ValueError):
    """An argument or a file can't be used as given. The message names the cause and the mend."""


class CorrectionError(TopologyError):
    """No certified result was reached. `points` holds physical positions where the bounds fail."""

    def __init__(self, message: str, points: tuple[tuple[float, ...], ...] = ()) -> None:
        super().__init__(message)
        self.points = points


class InfeasibleError(CorrectionError, InputError):
    """No field can meet these bounds with these pins."""


class AbortedError(TopologyError, RuntimeError):
    """`Abort` was called while the filter ran."""
