"""The package's warning. Each has a code, by which repeats of one kind are known."""

import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from .turns import turn

_OURS = ("particles", "particles_backward")


class SmoothingWarning(UserWarning):
    """The result may be poor. The message gives the cause and a cure."""


class Held(NamedTuple):
    """A warning that is yet to be issued. Unlike any exception, it can be pickled."""

    code: str
    message: str
    category: type[Warning] = SmoothingWarning

    def issue(self) -> None:
        """Issue it at the user's own line."""
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").split(".")[0] in _OURS:
            frame, level = frame.f_back, level + 1
        with turn():  # or a call in another thread would hold it back as its own
            if self.category is not SmoothingWarning:
                warnings.warn(self.message, self.category, stacklevel=level)
                return
            warning = SmoothingWarning(self.message)
            vars(warning)["_code"] = self.code
            warnings.warn(warning, stacklevel=level)


def warn(code: str, message: str) -> None:
    """Warn the user. The `code` names the cause, and any object that it is about."""
    Held(code, message).issue()


def refusal(reason: str, result: object) -> RuntimeError:
    """Return the error for a `result` that cannot be trusted, which it holds."""
    error = RuntimeError(f"{reason} What was found is this error's attribute result.")
    vars(error)["result"] = result
    return error


@contextmanager
def held_warnings() -> Iterator[list[Held]]:
    """Hold warnings back. They are in the list on leaving."""
    held: list[Held] = []
    with turn(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SmoothingWarning)
        yield held
    held += [Held(_code_of(w.message), str(w.message), w.category) for w in caught]


def _code_of(warning: Warning | str) -> str:
    """Other packages' warnings have no code, so their text serves, less its numbers."""
    own = getattr(warning, "__dict__", {}).get("_code")
    return own or re.sub(r"[\d.]+", "", str(warning))


def release(held: Iterable[Held]) -> None:
    """Issue the first held warning of each code."""
    firsts: dict[str, Held] = {}
    for warning in held:
        firsts.setdefault(warning.code, warning)
    for warning in firsts.values():
        warning.issue()
