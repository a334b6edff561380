"""The errors and the warning that the package raises."""


class ConfigError(ValueError):
    """A setting is unknown, repeated or out of range."""


class InputError(ValueError):
    """An image or a file cannot be used; the message names the cause."""


class CheckpointError(ValueError):
    """A checkpoint is unreadable, too new, or belongs to another problem."""


class PoissonWarning(UserWarning):
    """The input looks wrong, or a run stopped early. `Result.notes` holds the same text."""


def install_line(extra: str) -> str:
    """The command that adds an extra's libraries to the installed package."""
    return f'python -m pip install "poisson_alm[{extra}]"'
