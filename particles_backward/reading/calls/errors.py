"""Errors from the user's model: when they arose and, if we know one, their cure."""

import re
import traceback
from typing import Any

from ...base.checks import say_where
from ...base.users import is_users
from ...tracing import is_traced
from ..data.cells import is_pandas
from ..laws.dispatch import NoDensityError

#: How to write a part of the state that has no noise.
DIRAC_FORM = (
    "Give each coordinate that has no noise a Dirac law, as in IndepProd(Normal("
    "mean[:, 0], sd), Dirac(mean[:, 1])). Where no time passes, return Dirac(xp), or "
    "IndepProd(*map(Dirac, xp.T)) for a vector."
)

#: How to write an observation that has none.
SOME_NOISE = (
    "Give it a little noise, as in Normal(loc, 0.001 * sd), where sd is the spread of "
    "loc over one step, and call pb.smooth_series."
)

# What MvNormal and VaryingCovNormal say of a covariance that they cannot factor.
_SINGULAR = re.compile(r"pos\. definite matrix|must be symmetric and positive")


def date_error(error: Exception, t: int, name: str) -> None:
    """Add to an error the time at which it arose and any cure, and keep its type."""
    if is_traced(t) or re.search(r"\bt=\d", str(error)):
        return
    if isinstance(error, KeyError) and (cure := _labelled_input(error)):
        error.args = (cure,)
    elif _SINGULAR.search(str(error)):
        cure = DIRAC_FORM if name != "PY" else f"A column may be exact. {SOME_NOISE}"
        error.args = (f"{error}. particles takes no singular covariance. {cure}",)
    say_where(error, f"At t={t}, in {name}")


def _labelled_input(error: KeyError) -> str | None:
    """Explain a failure to find a number among the labels of a pandas input."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    callers = [frame for frame in frames if is_users(frame)]
    if not callers or not error.args or isinstance(error.args[0], str):
        return None
    tables = [t for frame in frames if is_pandas(t := frame.f_locals.get("self"))]
    if not tables:
        return None
    table: Any = tables[0]
    if table.ndim == 1 and list(table.index[:2]) == [0, 1]:  # it merely ends too soon
        return None
    scopes = [scope for f in callers for scope in (f.f_globals, dict(f.f_locals))]
    scopes += [getattr(v, "__dict__", {}) for f in callers for v in f.f_locals.values()]
    names = [
        name for scope in scopes for name, value in scope.items() if value is table
    ]
    name = names[-1] if names else getattr(table, "name", None) or "input"
    return (
        f"{name} is a pandas {type(table).__name__}, which goes by its labels and has "
        f"no label {error.args[0]}. The model's t counts rows from 0, so give it the "
        f"values: {name}.to_numpy()."
    )


class dated:
    """A block whose errors are told the time."""

    def __init__(self, t: int, name: str) -> None:
        self.t, self.name = t, name

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if isinstance(error, Exception) and not isinstance(error, NoDensityError):
            date_error(error, self.t, self.name)
