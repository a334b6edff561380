"""The errors and the warning that the package raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class ConfigError(ValueError):
    """A setting is unknown, repeated or out of range.

    Examples:
        >>> import poisson_alm as pa
        >>> try:
        ...     pa.load_config({"detector": {"gian": 2}})
        ... except pa.ConfigError as error:
        ...     print("gain" in str(error))
        True
    """


class InputError(ValueError):
    """An image or a file cannot be used; the message names the cause.

    Examples:
        >>> import poisson_alm as pa
        >>> try:
        ...     pa.read_image("absent.tif")
        ... except pa.InputError as error:
        ...     print("absent.tif" in str(error))
        True
    """


class CheckpointError(ValueError):
    """A checkpoint is unreadable, too new, or belongs to another problem.

    Examples:
        >>> import numpy as np, pathlib, poisson_alm as pa
        >>> _ = pathlib.Path("state.pt").write_text("damaged")
        >>> try:
        ...     pa.denoise(np.ones((8, 8)), "smooth", checkpoint="state.pt")
        ... except pa.CheckpointError as error:
        ...     print("state.pt" in str(error))
        True
    """


class PoissonWarning(UserWarning):
    """The input looks wrong, or a run stopped early. `Result.notes` holds the same text.

    Examples:
        To stop at any doubt, make it an error:

        >>> import warnings, poisson_alm as pa
        >>> warnings.simplefilter("error", pa.PoissonWarning)
    """


def install_line(extra: str) -> str:
    """The command that adds an extra's libraries to the installed package."""
    return f'python -m pip install "poisson_alm[{extra}]"'


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put a file's, an image's or a plane's name before an `InputError` that lacks it."""
    try:
        yield
    except InputError as error:
        if place in str(error):
            raise
        raise InputError(f"{place}: {error}") from None


def plain_words(error: BaseException) -> str | None:
    """One line that names the cause. It is None for an error that is a fault of the program."""
    text = str(error)
    is_torchs = isinstance(error, RuntimeError) and ("allocate" in text or "bad_alloc" in text)
    if isinstance(error, MemoryError) or is_torchs:
        return "the memory ran out: give the run more of it, fewer workers or a smaller image"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return text if isinstance(error, CheckpointError | ConfigError | InputError | OSError) else None
