"""All that the smoothers need to know of a filter's model, learnt once."""

import numpy as np
from particles import distributions as dists
from particles import state_space_models as ssms

from ...base.arrays import Array
from ...base.interfaces import FeynmanKac, Labels, Law, Model
from ..calls import methods
from ..calls.errors import dated
from ..calls.forward import Twist, followed, log_move, twisting_of
from ..data.series import Series, series_of, time_index_of
from ..laws.dispatch import NoDensityError, factors
from ..laws.parameters import density_family, function_of
from .soundness import draws_at_random


class Facts:
    """The facts of a Feynman-Kac model, ours or not, for as long as they `hold`.

    They are about its form, so they outlast a change of parameters or of data.

    Attributes
    ----------
    ssm : Model or None
    moves_by : {"PX", "proposal"} or None
        The law of `M`; None if that is the user's own, or is steered.
    has_own_logG, has_own_logpt : bool
        Whether the user wrote them, so that the model's laws may not tell them.
    has_PY : bool
    twisting : Twist or None
        That of a look-ahead filter, whose clouds before the last have seen later data.
    is_rigid : bool
        Whether a look-ahead filter found that a state can have only one ancestor.
    """

    def __init__(self, fk: FeynmanKac) -> None:
        self.fk, self._sources = fk, _sources_of(fk)
        self.ssm: Model = getattr(fk, "ssm", None)  # type: ignore[assignment]
        self.moves_by = followed(fk, "M")
        self.has_own_logG = followed(fk, "logG") is None
        self.has_own_logpt = followed(fk, "logpt") is None
        is_blank = function_of(self.ssm, "PY") is ssms.StateSpaceModel.PY
        self.has_PY = hasattr(self.ssm, "PY") and not is_blank
        self.twisting: Twist | None = twisting_of(fk)
        self.is_rigid: bool = self.twisting is not None and fk.has_dirac
        self._has_density: bool | None = None

    def hold(self, fk: FeynmanKac) -> bool:
        """Tell whether `fk` still has the model and methods that they are of."""
        now = _sources_of(fk)
        return fk is self.fk and now[0] is self.ssm and now == self._sources

    @property
    def labels(self) -> Labels | None:
        """The index of the data, as they are now."""
        return time_index_of(self.fk)

    @property
    def data(self) -> Series | None:
        """The observations, if `fk` keeps them."""
        return series_of(self.fk) if hasattr(self.fk, "data") else None

    def transition(self, t: int, xp: Array) -> Law:
        """Return the law of the state at `t`, or raise `NoDensityError`."""
        with dated(t, "PX"):
            try:
                return methods.transition(self.ssm, t, xp)
            except NotImplementedError as error:
                raise NoDensityError from error

    def log_move(self, t: int, xp: Array, x: Array) -> Array:
        """Return ``fk.logpt``, by our rules if they can tell it."""
        if not self.has_own_logpt:
            return log_move(self.ssm, self.twisting, t, xp, x)
        with dated(t, "logpt"):
            try:
                return self.fk.logpt(t, xp.copy(), x)
            except NotImplementedError as error:
                raise NoDensityError from error

    def has_density(self, t: int, xp: Array, x: Array) -> bool:
        """Tell whether the transition has a density. The first call tries its moves."""
        if self._has_density is None:
            try:
                with np.errstate(all="ignore"):
                    self.log_move(t, xp, x)
                self._has_density = not draws_at_random(self.log_move, t, xp, x)
            except NoDensityError:
                self._has_density = False
        return self._has_density

    def is_deterministic(self, t: int, xp: Array) -> bool:
        """Tell whether a component of the transition to `t` has no noise."""
        if self.has_own_logpt:
            return False
        try:
            laws = factors(self.transition(t, xp), xp, len(xp))
            return any(density_family(law) is dists.Dirac for law, _ in laws)
        except NoDensityError:
            return False


def _sources_of(fk: FeynmanKac) -> tuple[object, ...]:
    """Return the model, and the methods that give the facts. Any may be missing."""
    ssm = getattr(fk, "ssm", None)
    M, logG = getattr(fk, "M", None), getattr(fk, "logG", None)
    return ssm, getattr(ssm, "PY", None), M, logG, getattr(fk, "logpt", None)
