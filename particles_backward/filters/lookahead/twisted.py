"""The twisted Feynman-Kac model (Whiteley and Lee, 2014), for a psi that is given."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...base.arrays import Array, same_states
from ...base.sampling import new_key
from ...reading.calls.forward import Twistable, follows, log_move
from ..feynman_kac import Bootstrap
from ..move import Guide
from .approximation import Approximation
from .by_noise import NoiseTwisting
from .dynamics import GaussianMoves
from .guides import Guides
from .linear import solve
from .linearisation import Lineariser
from .masking import mask_early_values
from .twisting import Twisting


class Learnt(NamedTuple):
    """A guide: an approximation about one mode, and its `foresight` for `solve`."""

    lineariser: Lineariser
    approximation: Approximation
    foresight: Array | float = 1.0

    def twisting(self) -> Twisting | NoiseTwisting:
        """Return its psi and its move."""
        moves, found = self.lineariser.moves, self.approximation
        if np.any(self.foresight != 1):
            found = found._replace(solution=solve(found.model, self.foresight))
        if isinstance(moves, GaussianMoves):
            return Twisting(moves, found)
        return NoiseTwisting(moves, found)

    def variance(self) -> Array:
        """Return that of the states at the observations."""
        return self.approximation.guess.observed(self.lineariser.nsteps).sd() ** 2


class TwistedFK(Twistable, Bootstrap):
    """The bootstrap filter, until it is given a `twisting`.

    Attributes
    ----------
    learnt : sequence of Learnt
        What the twisting was made from. It is large, and is not pickled.
    states : array
        A few finite states, of a type that holds those of all times.
    has_dirac : bool
        Whether the transition has deterministic components, or for another reason no
        density and no equal states, so that paths must come from the genealogy.
    """

    twisting: Twisting | NoiseTwisting | Guides | None = None
    learnt: Sequence[Learnt] = ()
    states: Array
    has_dirac = False
    #: Whether runs with several guides keep their `Guides.log_proposals`.
    keeps_proposals = False
    _drawn: tuple[int, Array, Array] | None = None  # the last move, and its log-ratio
    _carried: Array | float = 0.0  # the log-weights that the next step starts with

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("learnt", "_drawn")}

    @property
    def has_several_guides(self) -> bool:
        """Whether it has the plain move and others."""
        return isinstance(self.twisting, Guides)

    def guided_by(self, learnt: Sequence[Learnt], alone: bool = False) -> "TwistedFK":
        """Return it with some guides beside the plain move, or with one `alone`."""
        fk, members = copy.copy(self), [each.twisting() for each in learnt]
        fk.learnt = learnt
        if members:
            fk.twisting = members[0] if alone else Guides(members)
        return fk

    @property
    def guide(self) -> Guide:  # type: ignore[override]
        """See `Bootstrap.guide`."""
        return self.twisting or Bootstrap.guide

    def for_model(self, ssm: Any) -> "TwistedFK | None":
        """Return another model's filter with this twisting, if that suits it."""
        twisting = self.twisting
        if not (twisting and twisting.suits(ssm, self.states)):
            return None
        fk = TwistedFK(ssm, self._series)
        fk.twisting, fk.states, fk.has_dirac = twisting, self.states, self.has_dirac
        return fk

    def done(self, smc: Any) -> bool:
        """See `Bootstrap.done`."""
        if smc.t == 0 and self.twisting:
            mask_early_values(smc)
        if smc.t == 0 and isinstance(self.twisting, Guides):
            # Their psi depends on the run, and its smoothers will need it.
            smc.fk = own = copy.copy(self)
            own.twisting = self.twisting.for_run(smc.N * self.keeps_proposals)
            if hasattr(smc.hist, "fk"):
                smc.hist.fk = own
        return super().done(smc)

    def time_to_resample(self, smc: Any) -> bool:
        """See `Bootstrap.time_to_resample`."""
        is_time = super().time_to_resample(smc)
        if self.has_several_guides:
            self._carried = 0.0 if is_time else smc.wgts.lw
        return is_time

    def M0(self, N: int) -> Array:
        """Draw `N` initial states."""
        if self.twisting is None:
            return super().M0(N)
        return self._sample(0, None, N)

    def M(self, t: int, xp: Array) -> Array:
        """Move the states `xp` to time `t`."""
        if self.twisting is None:
            return super().M(t, xp)
        return self._sample(t, xp, len(xp))

    def _sample(self, t: int, xp: Array | None, n: int) -> Array:
        assert self.twisting
        x, log_ratio = self.twisting.move(self.ssm, t, xp, n).sample(new_key())
        self._drawn = t, x.copy(), log_ratio  # logG may be unable to work it out
        return x

    def Gamma0(self, u: Array) -> Array:
        """Turn uniforms into initial states, for SQMC."""
        return self.Gamma(0, None, u) if self.twisting else super().Gamma0(u)

    def Gamma(self, t: int, xp: Array | None, u: Array) -> Array:
        """Turn uniforms into states at time `t`, for SQMC."""
        if self.twisting is None:
            return super().Gamma(t, xp, u)
        if not isinstance(self.twisting, Twisting):  # it takes more normals than that
            return self._sample(t, xp, len(u))
        move = self.twisting.move(self.ssm, t, xp, len(u))
        normals = special.ndtri(u.reshape(len(u), -1).T[: move.r])
        return move.draw(normals)[0]

    def logG(self, t: int, xp: Array | None, x: Array) -> Array:
        """Return the log importance weights at time `t`."""
        if self.twisting is None:
            return super().logG(t, xp, x)
        time, states, ratio = self._drawn or (None, x, None)
        if not (time == t and states.shape == x.shape and same_states(states, x).all()):
            ratio = self.twisting.move(self.ssm, t, xp, len(x)).log_ratio(x)
        if not isinstance(self.twisting, Guides):
            return self.twisting.log_weight(self.ssm, self._series, t, xp, (x, ratio))
        logs = super().logG(t, xp, x) + ratio
        return logs + self.twisting.balanced(t, x, logs + self._carried)

    @follows("PX")
    def logpt(self, t: int, xp: Array, x: Array) -> Array:
        """Return what a backward step must add to the log-weights of the ancestors."""
        x = np.broadcast_to(x, np.shape(xp))  # the smoothers of particles pass a lone x
        return log_move(self.ssm, self.twisting, t, xp, x)

    def upper_bound_trans(self, t: int) -> float:
        """Return the model's bound, which does not hold for a steered `logpt`."""
        if self.twisting:
            raise NotImplementedError("Smooth a look-ahead filter with pb.ffbs_hybrid.")
        return super().upper_bound_trans(t)
