"""The steps of a filter whose move is traced, and whose observation is not.

Any guide's log-weight is the observation's log-density plus terms that ignore it. So a
program gives those terms, and a call to the model gives the density.
"""

from ..base.arrays import Array, all_finite, as_states, coordinates
from ..base.interfaces import Filter
from ..reading.calls import methods
from ..reading.facts.changes import note_model
from ..tracing import Reach, Untraceable
from .block import Block, Figures
from .coupled_passes import pass_of
from .passes import Pass

# With fewer calls to the model than this, one more trace costs more than it can save.
_FEW_CALLS = 100

# A move of fewer instructions is quicker in NumPy than in a compiled step of its own.
_FEW_LINES = 20

# Comparing this many bytes takes about as long as a call to the model.
_BYTES_A_CALL = 2**18


def run_in_parts(smc: Filter, stop: int) -> None:
    """Run `smc` toward `stop`, for as long as a program can make its moves."""
    move, times = smc.next_move(), range(smc.t, stop)
    calls = max(move.nsteps, 1)
    if len(times) * calls < _FEW_CALLS:
        return
    # PY could change what the move reads, which a program would not notice.
    reach = Reach(move.ssm, calls * _BYTES_A_CALL)
    if not (reach.is_whole and (forward := _traced_move(smc, times))):
        return
    like, goes_on = smc.X, not reach.has_changed()
    while goes_on and smc.t < stop and smc.wgts.ESS > 0:
        note_model(smc)
        smc.setup_auxiliary_weights()
        _step(smc, forward, like)
        goes_on = not reach.has_changed()
        smc.compute_summaries()
        smc.t += 1


def _traced_move(smc: Filter, times: range) -> Pass | None:
    move = smc.next_move()
    try:
        forward = pass_of(move, times, smc.X[smc.W > 0], observed=False)
    except Untraceable:
        return None
    pays = move.nsteps or len(forward.programs.last.code) >= _FEW_LINES
    needs_weights = forward.has_partners or forward.weighs_whole_cloud
    return forward if pays and not needs_weights else None


def _step(smc: Filter, forward: Pass, like: Array) -> None:
    """Resample, move and weigh. The program was traced for states of type `like`."""
    X, points = smc.X, coordinates(smc.X)
    if (X.dtype, X.shape[1:]) != (like.dtype, like.shape[1:]) or not all_finite(points):
        smc.resample_move()
        smc.reweight_particles()
        return
    block, figures = Block.empty(1, smc.N, points.shape[1], 1, False), Figures.empty(1)
    done, key = forward.advance(smc, block, figures)
    smc.take_ancestors(block.A[0].astype(int) if figures.resampled[0] else None)
    if done:
        ssm, data, *_ = forward.move
        smc.X = as_states(block.X[0], like)
        logs = methods.log_observation(ssm, data, smc.t, smc.Xp, smc.X)
        smc.reset_weights()  # since the block holds the earlier ones
        smc.add_weights(block.lw[0] + logs)
    else:
        smc.add_weights(forward.move_by_calls(smc, key))
