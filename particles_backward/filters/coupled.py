"""Forward passes that give a particle two ancestors: ITR and ITRC in Dau and Chopin."""

from typing import Any

from particles import smoothing

from ..base.arrays import Array
from ..base.sampling import new_key
from ..reading.calls.forward import followed, follows
from .block import Partners
from .feynman_kac import Bootstrap
from .move import Move
from .pairs import InPairs, move_in_pairs, move_with_partners
from .partners import CoupledHistory, RollingCoupledHistory
from .smc import SMC


class CoupledBootstrap(Bootstrap):
    """A bootstrap filter that moves its particles in coupled pairs.

    It gives the paper's ITRC pass inside a plain `particles.SMC` or `multiSMC`. Smooth
    it with `ITRC` or `ffbs_coupled`. The coupling is the model's
    ``coupled_transition(t, xp_a, xp_b)``, or else the maximal coupling of its ``PX``.
    In `SMC`, a simulator or a diffusion that can be traced has no Python in a step.

    Parameters and attributes are those of `Bootstrap`.
    """

    guide = InPairs("itrc")

    @follows("PX")
    def M(self, t: int, xp: Array) -> Array:
        """Move the states `xp` to time `t`, in pairs."""
        return move_in_pairs(self.ssm, t, xp, new_key())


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

    def next_move(self) -> Move:
        """See `SMC.next_move`."""
        return super().next_move()._replace(guide=InPairs(self.scheme))

    def resample_move(self) -> None:
        """Resample if it is time to, and move by the coupling."""
        fk, t, X, W = self.fk, self.t, self.X, self.W
        self.resample_if_due()
        if self.scheme == "itrc":
            self.X = move_in_pairs(fk.ssm, t, self.Xp, new_key())
        else:
            self.X, self.partners = move_with_partners(fk, t, X, W, self.A, new_key())


def scheme_of(source: Any) -> str | None:
    """Return "itrc" or "itr" for a coupled filter or its history, and else None."""
    if isinstance(source, CoupledSMC | CoupledHistory):
        return source.scheme
    # SQMC moves by Gamma, which is not coupled.
    qmc = getattr(source, "qmc", False) or hasattr(source, "h_orders")
    return "itrc" if isinstance(source.fk, CoupledBootstrap) and not qmc else None
