"""Clarabel's panics, which derive from BaseException and so pass every handler of errors."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def panic_as(kind: type[Exception]) -> Iterator[None]:
    """Raise an error of this kind in place of a panic in Rust code. The panic's class cannot be imported."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        raise kind(f"The conic solver broke down ({error}). Bring the data to a common scale.") from None
