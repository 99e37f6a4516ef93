"""Progress bars."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, TypeVar

from .checks import optional

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0  # unless asked, show no bar for work shorter than this


@contextmanager
def bar(
    total: float | None, label: str, progress: bool | None, in_parts: bool = False
) -> Iterator[Callable[[Any], Any]]:
    """Yield a function that advances a bar, by whole steps or else `in_parts`.

    It shows always, never, or (None) if someone waits for the work.
    """
    delay = 0.0
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        progress, delay = bool(watched and find_spec("tqdm")), _QUIET_SECONDS
    if not progress:
        yield lambda steps: None
        return
    # Without ipywidgets, tqdm.auto warns in notebooks, where the text bar works too.
    module = "tqdm.auto" if find_spec("ipywidgets") else "tqdm"
    tqdm = optional(module, "A progress bar").tqdm
    form = "{l_bar}{bar}| [{elapsed}<{remaining}]" if in_parts else None
    if total and in_parts:
        total *= 1 + 1e-9  # tqdm warns if rounding takes a sum past it
    with tqdm(total=total, desc=label, delay=delay, bar_format=form) as shown:
        yield shown.update


def track(
    items: Iterable[Item], total: int, label: str, progress: bool | None
) -> Iterator[Item]:
    """Iterate over `items` under a `bar`."""
    with bar(total, label, progress) as advance:
        for item in items:
            yield item
            advance(1)
