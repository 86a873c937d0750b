"""What jsdectrl raises and warns of. Every message names the cause and the cure."""


class InputError(ValueError):
    """An argument or a file cannot be used as given."""


class SolveError(RuntimeError):
    """A computation on valid input failed: it diverged, or ran out of steps or room."""


class AccuracyWarning(UserWarning):
    """A result was computed, but is less accurate than usual."""


class ReadingWarning(UserWarning):
    """A file was read, but rows were lost or a guess may be wrong."""
