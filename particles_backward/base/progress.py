"""Progress bars."""

import sys
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from typing import TypeVar

from .checks import optional

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0  # unless asked, show no bar for work shorter than this


def track(
    items: Iterable[Item], total: int, label: str, progress: bool | None
) -> Iterable[Item]:
    """Wrap `items` in a bar: always, never, or (None) if someone waits for them."""
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        if watched and find_spec("tqdm"):
            return _bar(items, total, label, _QUIET_SECONDS)
    return _bar(items, total, label, 0.0) if progress else items


def _bar(items: Iterable[Item], total: int, label: str, delay: float) -> Iterator[Item]:
    # Without ipywidgets, tqdm.auto warns in notebooks, where the text bar works too.
    module = "tqdm.auto" if find_spec("ipywidgets") else "tqdm"
    tqdm = optional(module, "A progress bar").tqdm
    return iter(tqdm(items, total=total, desc=label, delay=delay))
