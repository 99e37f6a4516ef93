"""The traced moments of a diffusion's Euler steps.

A compiled pass traces them once. `particles.SMC` calls the model at each time, and no
trace would pay for one move. So one is kept while the times follow each other and the
model shows no change. Any new run starts again from t=1, and traces anew.
"""

import threading
import weakref
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, coordinates
from ..base.interfaces import Model
from ..coupling.euler import count_factors
from ..reading.laws.substeps import substeps_over, substeps_to
from ..tracing import Trace, Untraceable, consulted, fingerprint, trace
from ..tracing.program import evaluate

# Moves in one trace. The length of the series is not known here.
_MOVES = 64

# Fewer moves than this do not repay a trace.
_FEW_MOVES = 4

# States on which the trace is compared with a real call, at each move.
_ROWS = 8

# A change of drift shows only faintly in a mean, and a false alarm only costs time.
_ROUNDING = 1e-13


class _Kept(NamedTuple):
    model: Any  # a weak reference
    objects: list[int]  # the identities of its attributes
    attributes: dict[str, Any] | None
    t: int
    stop: int  # the first time that the trace does not cover
    trace: Trace | None


_last = threading.local()


def trace_moments(model: Model, moves: range, X: Array) -> Trace:
    """Return the moments of the steps of some `moves`, or raise `Untraceable`."""
    return trace(_moments, [model], substeps_over(moves, model.nsteps), [X])


def kept_moments(model: Model, t: int, X: Array) -> Trace | None:
    """Return a trace that covers the move to `t`, or None."""
    kept, objects = getattr(_last, "kept", None), list(map(id, vars(model).values()))
    follows = kept and kept.model() is model and kept.t == t - 1
    end = len(model.dt) + 1 if np.ndim(model.dt) else t + _MOVES
    X = X[:_ROWS]
    # A fingerprint reads all of a stream's inputs, so it waits until a trace may pay.
    if not (kept and follows and kept.objects == objects and np.isfinite(X).all()):
        kept = _Kept(weakref.ref(model), objects, None, t, t, None)
    elif t < kept.stop or end - t >= _FEW_MOVES:
        attributes = _fingerprint(model)
        if kept.attributes not in (None, attributes):
            kept = kept._replace(stop=t, trace=None)
        elif t >= kept.stop:
            stop = min(t + _MOVES, end)
            kept = kept._replace(stop=stop, trace=_trace(model, range(t, stop), X))
        kept = kept._replace(attributes=attributes)
    else:
        kept = kept._replace(trace=None)
    _last.kept = kept._replace(t=t)
    return kept.trace if kept.trace and _agrees(kept.trace, model, t, X) else None


def _fingerprint(model: Model) -> dict[str, Any]:
    """Leave out a dt that only an update can change, and then by replacing it."""
    own = dict(vars(model))
    if model.summed_dt and model.summed_dt.are_of(np.asarray(model.dt)):
        del own["dt"], own["summed_dt"]
    return fingerprint(SimpleNamespace(**own))


@consulted
def _ask(model: Model, s: int, x: Array) -> list[Array]:
    return model.moments_of_substep(s, x)


def _moments(model: Model, s: int, x: Array) -> list[Array]:
    return _ask(model, s, x)


def _trace(model: Model, moves: range, X: Array) -> Trace | None:
    with suppress(Untraceable):
        if moves:
            return trace_moments(model, moves, X)
    return None


def _agrees(found: Trace, model: Model, t: int, X: Array) -> bool:
    """Look for a change that no attribute shows, such as that of a global variable."""
    scheme, points = model.scheme_to(t), coordinates(X)
    with np.errstate(all="ignore"):
        b, sigma = scheme.coefficients(0, X.view())
        factor = scheme.h**0.5 * sigma.reshape(-1, len(X))
        real = np.concatenate([points.T + scheme.h * b, factor]).T
    if len(factor) != count_factors(found):
        return False
    out, s = np.empty((1, *real.shape)), substeps_to(t, model.nsteps).start
    ran = evaluate(found.program, s, 0, points[None], out)
    return ran and bool((abs(out[0] - real) <= _ROUNDING * abs(real).max(axis=0)).all())
