"""Progress bars."""

from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm

_DELAY = 1.0  # seconds


def progress(description: str, verbose: Any, total: int | None = None, unit: str = " slices") -> Any:
    """A bar that appears after a second, and only in a terminal or a notebook. With a total, it shows the time left."""
    return tqdm(desc=description, total=total, unit=unit, delay=_DELAY, leave=False, disable=None if verbose else True)


def watched(description: str, verbose: Any, items: Iterable[Any], total: int) -> Iterable[Any]:
    """The items, with a bar if there are several."""
    if total == 1:
        yield from items
        return
    with progress(description, verbose, total, " tasks") as bar:
        for item in items:
            yield item
            bar.update()
