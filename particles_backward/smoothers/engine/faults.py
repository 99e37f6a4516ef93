"""The error for each fault that a compiled step can end in."""

from ...base.arrays import Array
from ...reading.calls.additive import not_finite
from ..blocks import step
from ..densities.model import BackwardModel

_HYBRID = "Use the hybrid method (ParisHybrid, ffbs_hybrid), which has the same law"


def error_for(
    fault: int, t: int, model: BackwardModel, limit: int, notes: Array
) -> Exception:
    """Return the error of a fault at time `t`, given `Step.limit` and `Step.notes`."""
    match fault:
        case step.INVALID:
            return model.invalid(t)
        case step.NOT_FINITE:
            return not_finite(t)
        case step.IMPOSSIBLE:
            return ValueError(
                f"At t={t}, the transition density is zero for a move that the "
                "filter made. Check that logpt, or the logpdf of PX, fits the sampler."
            )
        case step.ORPHAN:
            return ValueError(
                f"At t={t}, a particle has density zero under every ancestor. "
                "Check that logpt, or the logpdf of PX, matches the sampler."
            )
        case step.EXCEEDED:
            return ValueError(
                f"At t={t}, the log transition density exceeds its bound "
                f"{notes[0]:.6g} by {notes[1]:.3g}, so rejection would be "
                "biased. Raise upper_bound_log_pt, or use the MCMC smoother."
            )
        case step.UNBOUNDED:
            return ValueError(
                f"At t={t}, pure rejection cannot run: {model.unbounded_because}. "
                f"{_HYBRID} and needs no bound."
            )
        case step.HOPELESS:
            return RuntimeError(
                f"At t={t}, pure rejection accepted nothing in {limit:,} trials; its "
                f"cost has no bound. {_HYBRID}, or raise max_trials."
            )
    return MemoryError(f"At t={t}, a backward step ran out of memory. Lower N.")
