"""The steps of a filter of which only the move, or only the observation, is traced.

Any guide's log-weight is the observation's log-density plus terms that ignore it. So a
program gives one of the two, and a call to the model gives the other.
"""

from contextlib import suppress

import numpy as np

from ..base.arrays import Array, all_finite, as_states, coordinates
from ..base.interfaces import Filter, Model
from ..base.sampling import new_key
from ..reading.calls import methods
from ..reading.data.series import Series
from ..reading.facts.changes import note_model
from ..tracing import Batch, Reach, Untraceable
from .block import Block
from .coupled_passes import pass_of
from .pairs import InPairs
from .passes import Figures, Pass

# With fewer calls to the model than this, two more traces cost more than they can save.
_FEW_CALLS = 100

# A move of fewer instructions is quicker in NumPy than in a compiled step of its own.
_FEW_LINES = 20

# Comparing this many bytes takes about as long as a call to the model.
_BYTES_A_CALL = 2**18


def run_in_parts(smc: Filter, stop: int) -> None:
    """Run `smc` toward `stop`, for as long as a program can make half of each step."""
    move, times = smc.next_move(), range(smc.t, stop)
    calls = max(move.nsteps, 1)
    if len(times) * calls < _FEW_CALLS:
        return
    # One half could change what the other reads, which a program would not notice.
    reach = Reach(move.ssm, calls * _BYTES_A_CALL)
    if not (reach.is_whole and (half := _traced_half(smc, times))):
        return
    goes_on = not reach.has_changed()
    while goes_on and smc.t < stop and smc.wgts.ESS > 0:
        note_model(smc)
        smc.setup_auxiliary_weights()
        goes_on = half.step(smc, reach)
        smc.compute_summaries()
        smc.t += 1


def _traced_half(smc: Filter, times: range) -> "_Half | None":
    move, X = smc.next_move(), smc.X[smc.W > 0]
    with suppress(Untraceable):
        forward = pass_of(move, times, X, observed=False)
        pays = move.nsteps or len(forward.programs.last.code) >= _FEW_LINES
        # The shares of partners need PY within the step.
        return _TracedMove(forward, X) if pays and not forward.has_partners else None
    if isinstance(move.guide, InPairs):
        return None
    batch = Batch(_log_observation, (move.ssm, move.data), times, [X, X])
    return _TracedObservation(batch, X) if batch.program else None


def _fits(X: Array, like: Array) -> bool:
    """Tell whether states are of the type that was traced."""
    return (X.dtype, X.shape[1:]) == (like.dtype, like.shape[1:])


class _TracedMove:
    def __init__(self, forward: Pass, like: Array) -> None:
        self.forward, self.like = forward, like

    def step(self, smc: Filter, reach: Reach) -> bool:
        """Resample, move and weigh. Tell whether the program serves the next step."""
        forward, points = self.forward, coordinates(smc.X)
        if not (_fits(smc.X, self.like) and all_finite(points)):
            smc.resample_move()
            smc.reweight_particles()
            return not reach.has_changed()
        block, figures = Block.empty(1, smc.N, points.shape[1]), Figures.empty(1)
        done, key = forward.advance(smc, block, figures)
        smc.take_ancestors(block.A[0] if figures.resampled[0] else None)
        if done:
            ssm, data, *_ = forward.move
            smc.X = as_states(block.X[0], self.like)
            logs = methods.log_observation(ssm, data, smc.t, smc.Xp, smc.X)
            smc.reset_weights()  # since the block holds the earlier ones
            smc.add_weights(block.lw[0] + logs)
        else:
            smc.add_weights(forward.move_by_calls(smc, key))
        return not reach.has_changed()


class _TracedObservation:
    def __init__(self, batch: Batch, like: Array) -> None:
        self.batch, self.like = batch, like

    def step(self, smc: Filter, reach: Reach) -> bool:
        """See `_TracedMove.step`."""
        move, t = smc.next_move(), smc.t
        smc.resample_if_due()
        smc.X, rest = move.unobserved().by_calls(t, smc.Xp, new_key())
        holds = not reach.has_changed()
        if holds and _fits(smc.Xp, self.like) and _fits(smc.X, self.like):
            pairs = np.concatenate([coordinates(smc.Xp), coordinates(smc.X)], axis=1)
            logs = self.batch(t, pairs[None])[0, :, 0]
        else:
            logs = methods.log_observation(move.ssm, move.data, t, smc.Xp, smc.X)
        smc.add_weights(rest + logs)
        return holds


_Half = _TracedMove | _TracedObservation


def _log_observation(
    ssm: Model, data: Series, t: int, xp: Array, x: Array
) -> list[Array]:
    return [methods.log_observation(ssm, data, t, xp, x)]
