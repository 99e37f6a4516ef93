"""Progress bars."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0  # unless asked, show no bar for work shorter than this


@contextmanager
def bar(
    total: float | None, label: str, progress: bool | None
) -> Iterator[Callable[..., object]]:
    """Yield a function that advances a bar by some steps, and may give it a remark.

    It shows always, never, or (None) if someone waits for the work.
    """
    delay = 0.0
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        progress, delay = bool(watched), _QUIET_SECONDS
    if not progress:
        yield lambda steps, remark=None: None
        return
    # Without ipywidgets, tqdm.auto warns in notebooks, where the text bar works too.
    module = "tqdm.auto" if find_spec("ipywidgets") else "tqdm"
    with import_module(module).tqdm(total=total, desc=label, delay=delay) as shown:

        def advance(steps: int, remark: str | None = None) -> None:
            if remark:
                shown.set_postfix_str(remark, refresh=False)
            shown.update(steps)

        yield advance


def track(
    items: Iterable[Item], total: int, label: str, progress: bool | None
) -> Iterator[Item]:
    """Iterate over `items` under a `bar`."""
    with bar(total, label, progress) as advance:
        for item in items:
            yield item
            advance(1)
