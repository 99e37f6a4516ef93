"""A diffusion's traced coefficients, kept from one move of a run to the next.

A coupled filter calls the model at each time, and no trace would pay for one move. So
one is kept while the times follow each other and the model shows no change. Any new
run starts again from t=1, and traces anew.
"""

import math
import threading
import weakref
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, coordinates
from ..coupling.euler import checked_coefficients
from ..reading.laws.substeps import substeps_over, substeps_to
from ..tracing import Trace, Untraceable, consulted, fingerprint, trace
from ..tracing.program import evaluate

# Moves in one trace. The length of the series is not known here.
_MOVES = 64

# States on which the trace is compared with a real call, at each move.
_ROWS = 8


class _Kept(NamedTuple):
    model: Any  # a weak reference
    attributes: dict[str, Any]
    t: int
    stop: int  # the first time that the trace does not cover
    trace: Trace | None


_last = threading.local()


def traced_coefficients(model: Any, t: int, X: Array) -> Trace | None:
    """Return the traced drift and diffusion for the move to `t`, or None."""
    kept, attributes = getattr(_last, "kept", None), fingerprint(model)
    follows = kept and kept.model() is model and kept.t == t - 1
    X = X[:_ROWS]
    if not (
        kept and follows and kept.attributes == attributes and np.isfinite(X).all()
    ):
        kept = _Kept(weakref.ref(model), attributes, t, t, None)
    elif t >= kept.stop:
        stop = min(t + _MOVES, len(model.dt) + 1 if np.ndim(model.dt) else t + _MOVES)
        kept = kept._replace(stop=stop, trace=_trace(model, range(t, stop), X))
    _last.kept = kept._replace(t=t)
    return kept.trace if kept.trace and _agrees(kept.trace, model, t, X) else None


@consulted
def _ask(model: Any, s: Any, x: Any) -> tuple[Any, Any]:
    return model.coefficients_of_substep(s, x)


def _coefficients(model: Any, s: Any, x: Any) -> list[Any]:
    """Return the drift and the diffusion with a row a particle, even if constant."""
    values = checked_coefficients(0.0, x, *_ask(model, s, x))  # a call dates any fault
    return [value if value.ndim else value + np.zeros_like(x) for value in values]


def _trace(model: Any, moves: range, X: Array) -> Trace | None:
    with suppress(Untraceable):
        if moves:
            substeps = substeps_over(moves, model.nsteps)
            return trace(_coefficients, [model], substeps, [X])
    return None


def _agrees(found: Trace, model: Any, t: int, X: Array) -> bool:
    """Look for a change that no attribute shows, such as that of a global variable."""
    with np.errstate(all="ignore"):
        parts = model.scheme_to(t).coefficients(0, X.view())
    real = np.concatenate([part.reshape(-1, len(X)) for part in parts]).T
    if real.shape[1] != sum(math.prod(result.shape[1:]) for result in found.results):
        return False
    out, s = np.empty((1, *real.shape)), substeps_to(t, model.nsteps).start
    ran = evaluate(found.program, s, 0, coordinates(X)[None], out)
    return ran and bool((abs(out[0] - real) <= 1e-9 * abs(real).max(axis=0)).all())
