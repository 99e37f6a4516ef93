"""Forward passes that give a particle two ancestors: ITR and ITRC in Dau and Chopin."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from particles import smoothing

from ..base.arrays import Array, same_states
from ..coupling.adjacent import adjacent_order, neighbours
from ..coupling.transitions import couple_transitions
from ..reading.calls.forward import followed, follows
from .feynman_kac import Bootstrap
from .smc import SMC


class CoupledBootstrap(Bootstrap):
    """A bootstrap filter that moves its particles in coupled pairs.

    It gives the paper's ITRC pass inside a plain `particles.SMC` or `multiSMC`. Smooth
    it with `ITRC` or `ffbs_coupled`. The coupling is the model's
    ``coupled_transition(t, xp_a, xp_b)``, or else the maximal coupling of its ``PX``.

    Parameters and attributes are those of `Bootstrap`.
    """

    @follows("PX")
    def M(self, t: int, xp: Array) -> Array:
        """Move the states `xp` to time `t`, in pairs."""
        return move_in_pairs(self.ssm, t, xp)


def move_in_pairs(ssm: Any, t: int, xp: Array) -> Array:
    """Couple nearby states. Each result stays in the row of its ancestor."""
    order = adjacent_order(xp)
    a, b = order[:-1:2], order[1::2]
    if len(a):
        # Coupling two copies of one state would waste a particle.
        distinct = ~same_states(xp[a], xp[b])
        a, b = a[distinct], b[distinct]
    alone = np.ones(len(xp), bool)
    alone[a] = alone[b] = False
    # A lone particle pairs with itself, so that one call to the model moves all.
    first, second = (np.concatenate([side, np.flatnonzero(alone)]) for side in (a, b))
    x_a, x_b = couple_transitions(ssm, t, xp[first], xp[second])
    x = np.empty(xp.shape, np.result_type(x_a, x_b))
    x[second] = x_b
    x[first] = x_a
    return x


class Partners(NamedTuple):
    """The second ancestors of an ITR pass at one time."""

    A: Array  # equal to the first ancestor where the pair did not meet
    share: Array  # the probability that the backward kernel gives it


class CoupledHistory(smoothing.ParticleHistory):
    """A history that also knows how its filter was coupled."""

    def __init__(self, fk: Any, scheme: str) -> None:
        super().__init__(fk, qmc=False)
        self.scheme = scheme
        self.partners: list[Partners | None] = []

    def save(self, smc: "CoupledSMC") -> None:
        """Store the current time."""
        super().save(smc)
        self.partners.append(smc.partners)


class RollingCoupledHistory(smoothing.RollingParticleHistory):
    """The last `length` times of a coupled filter."""

    def __init__(self, length: int) -> None:
        super().__init__(length)
        self.partners: deque[Partners | None] = deque(maxlen=length)

    def save(self, smc: "CoupledSMC") -> None:
        """Store the current time."""
        super().save(smc)
        self.partners.append(smc.partners)


class CoupledSMC(SMC):
    """A particle filter for models whose transitions can only be simulated.

    Parameters
    ----------
    fk : particles.state_space_models.Bootstrap
        A bootstrap model, ours or the stock one. The coupling is found as for
        `CoupledBootstrap`.
    N : int
        The number of particles.
    scheme : {"itrc", "itr"}
        "itrc" couples the particles with each other. "itr" couples each with a
        partner that is then dropped: it simulates twice as many paths, and is the
        version that the paper's theorems cover.
    **options
        Those of `particles.SMC`, except ``qmc``.
    """

    hist: Any

    def __init__(
        self, fk: Any = None, N: int = 100, scheme: str = "itrc", **options: Any
    ) -> None:
        if scheme not in ("itrc", "itr"):
            raise ValueError(f'scheme must be "itrc" or "itr", not {scheme!r}.')
        if followed(fk, "M") != "PX" or fk.isAPF:
            raise TypeError(
                "CoupledSMC moves particles by the model's own transition, so fk must "
                "be a plain bootstrap model: pass pb.Bootstrap(ssm=..., data=...)."
            )
        if options.get("qmc"):
            raise ValueError("A coupled filter cannot use qmc. Leave it out.")
        super().__init__(fk=fk, N=N, **options)
        self.scheme = scheme
        self.partners: Partners | None = None
        if isinstance(self.hist, smoothing.ParticleHistory):
            self.hist = CoupledHistory(fk, scheme)
        elif isinstance(self.hist, smoothing.RollingParticleHistory):
            self.hist = RollingCoupledHistory(self.hist.X.maxlen)

    def resample_move(self) -> None:
        """Resample if it is time to, and move by the coupling."""
        X, W = self.X, self.W
        self._resample()
        if self.scheme == "itrc":
            self.X = move_in_pairs(self.fk.ssm, self.t, self.Xp)
        else:
            self._move_with_partners(X, neighbours(X, W, self.A))

    def _move_with_partners(self, X: Array, B: Array) -> None:
        t, A = self.t, self.A
        # The user's coupling may treat its two sides differently.
        swap = np.random.random(self.N) < 0.5
        x_a, x_b = couple_transitions(
            self.fk.ssm, t, X[np.where(swap, B, A)], X[np.where(swap, A, B)]
        )
        self.X = x = x_a.astype(np.result_type(x_a, x_b))
        x[swap] = x_b[swap]
        B = np.where(same_states(x_a, x_b), B, A)
        # One half, unless the observation depends on the previous state.
        with np.errstate(all="ignore"):
            odds = np.exp(self.fk.logG(t, self.Xp, x) - self.fk.logG(t, X[B], x))
        self.partners = Partners(B, np.nan_to_num(1 / (1 + odds)))


def scheme_of(source: Any) -> str | None:
    """Return "itrc" or "itr" for a coupled filter or its history, and else None."""
    if isinstance(source, CoupledSMC | CoupledHistory):
        return source.scheme
    # SQMC moves by Gamma, which is not coupled.
    qmc = getattr(source, "qmc", False) or hasattr(source, "h_orders")
    return "itrc" if isinstance(source.fk, CoupledBootstrap) and not qmc else None
