"""Twisted proposals and weights, in code that can be traced.

With psi(t, x) for the approximate likelihood of the data after t, the filter's law at t
is the true one times psi (Guarniero, Johansen and Lee, 2017). A move is the model's
own, with its standard noise shifted and scaled. The weight makes up for that exactly,
so a poor psi costs variance and nothing else.
"""

from typing import Any, Protocol

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Law, Model
from ...reading.calls import methods
from ...reading.calls.errors import dated
from ...reading.data.series import Series
from ...reading.laws import gaussian
from ...reading.laws.families import GAUSSIAN
from ...reading.laws.locscale import LocScale
from ...reading.laws.moves import CannotSteer, NoisyMean, read_move, rows_of, times
from ...tracing import Noise, Tables, is_traced
from ..move import Draw, Guide, Pin, unpinned
from .approximation import Approximation
from .dynamics import GaussianMoves, first_moves
from .linear import inverse_transposed


class SteeredMove(Protocol):
    """A proposal, and the log-density of the model's move over its own."""

    def sample(self, key: int) -> tuple[Array, Array]:
        """Return new states, and that ratio for them."""

    def log_ratio(self, x: Array) -> Array:
        """Return that ratio for any states."""


class Psi(Tables, Guide):
    """The likelihood of later data, as arrays by time. Offsets are from `centre`."""

    is_known_ahead = True

    def __init__(self, approximation: Approximation, nsteps: int = 1) -> None:
        d, ahead = approximation.centre.shape[1], approximation.solution.ahead[::nsteps]
        self.centre = approximation.centre[::nsteps, :, None]
        # log psi is u @ (slope - bend @ u).
        self.bend, self.slope = ahead[:, :d, :d] / 2, -ahead[:, :d, d:]

    def log_psi(self, t: int, x: Any) -> Any:
        """Return log psi at time t, up to a constant. It is zero at the last time."""
        u = np.stack(rows_of(x)) - self.centre[t]
        return (u * (self.slope[t] - self.bend[t] @ u)).sum(axis=0)

    def move(self, ssm: Model, t: int, xp: Array | None, n: int) -> "SteeredMove":
        """Return the proposal at time t; `xp` is None at t=0."""
        raise NotImplementedError

    def draw(
        self, ssm: Model, data: Series, t: int, xp: Array, key: int, pin: Pin
    ) -> Draw:
        """See `Guide.draw`."""
        move = self.move(ssm, t, xp, xp.shape[0])
        x, log_ratio = move.sample(key)
        if pin is unpinned:
            return x, log_ratio
        x = pin(x)
        return x, move.log_ratio(x)

    def log_weight(
        self, ssm: Model, data: Series, t: int, xp: Array | None, drawn: Draw
    ) -> Array:
        """See `Guide.log_weight`."""
        x, log_ratio = drawn
        assert log_ratio is not None
        value = methods.log_observation(ssm, data, t, xp, x) + log_ratio
        value = value + self.log_psi(t, x)
        return value if xp is None else value - self.log_psi(t - 1, xp)


class Twisting(Psi):
    """The steering of Gaussian moves, which is exact about each particle's own mean."""

    def __init__(self, moves: GaussianMoves, approximation: Approximation) -> None:
        super().__init__(approximation)
        d, r = self.centre.shape[1], len(moves.noisy)
        solution = approximation.solution
        model = approximation.model
        self.noisy, self.first_noisy = moves.noisy, moves.first.noisy
        # The gradient in x of log psi plus the observation's potential, as a matrix
        # that takes the offsets of xp and x, and a one.
        gradient = -model.potential[:, d : 2 * d]
        gradient[:, :, d:] -= solution.ahead[:, :d]
        self.lagged = bool(gradient[:, :, :d].any())
        self.first_gradient = gradient[0, self.first_noisy]
        self.gradient = gradient[:, self.noisy]
        # Where all particles share their noise, the rest is done for all times at once.
        self.factor = solution.factor[:, :r, :r].transpose(0, 2, 1)
        self.spread = inverse_transposed(solution.factor[:, :r, :r])
        self.log_det = np.log(np.einsum("tii->ti", self.factor)).sum(axis=1)
        root = model.root[:, self.noisy, :r] @ self.spread
        self.shift = root.transpose(0, 2, 1) @ self.gradient

    def outline(self) -> tuple[Any, ...]:
        """See `Tables.outline`."""
        return *super().outline(), tuple(self.noisy), self.lagged

    def suits(self, ssm: Model, X: Array) -> bool:
        """Tell whether a model has normal noise in the same coordinates as this one."""
        try:
            first, noisy = first_moves(ssm, len(self.centre), X)
        except CannotSteer:
            return False
        return (first.noisy, noisy) == (self.first_noisy, self.noisy)

    def tilted(self, law: Law, t: int, Xp: Array) -> LocScale | None:
        """Write ``p(x | xp) / psi(t - 1, xp)`` as a normal law in x, times a weight.

        That holds up to a factor in x alone. Unlike p over psi, it has a tight bound.
        """
        return tilt(law, Xp, self.log_psi(t - 1, Xp), self.gradient[t], self.centre[t])

    def move(self, ssm: Model, t: int, xp: Array | None, n: int) -> "TwistedMove":
        """See `Psi.move`."""
        return self.steered(self.read(ssm, t, xp, n), t, xp, n)

    def read(self, ssm: Model, t: int, xp: Array | None, n: int) -> NoisyMean:
        """Return the model's own move."""
        with dated(t, "PX"):
            move = read_move(methods.transition(ssm, t, xp), n, xp)
        if move.noisy != (self.first_noisy if xp is None else self.noisy):
            raise CannotSteer(
                "Other coordinates have noise than when the filter was made."
            )
        return move

    def steered(
        self, move: NoisyMean, t: int, xp: Array | None, n: int
    ) -> "TwistedMove":
        """Return the proposal that takes its place."""
        if not move.noisy:
            return TwistedMove(move, n)
        if xp is None:
            return self._by_particle(move, n, self.first_gradient, t, xp)
        if not move.shared:
            return self._by_particle(move, n, self.gradient[t], t, xp)
        shift = self._at_mean(self.shift[t], move, t, xp)
        return TwistedMove(
            move, n, shift, self.factor[t], self.spread[t], self.log_det[t]
        )

    def _at_mean(self, matrix: Any, move: NoisyMean, t: int, xp: Array | None) -> Any:
        """Apply a matrix to the offsets of `xp` and the move's mean, and a one."""
        d = len(move.mean)
        on_xp, on_x, constant = matrix[:, :d], matrix[:, d:-1], matrix[:, -1:]
        value = on_x @ (np.stack(move.mean) - self.centre[t]) + constant
        if self.lagged and xp is not None:
            value = value + on_xp @ (np.stack(rows_of(xp)) - self.centre[t - 1])
        return value

    def _by_particle(
        self, move: NoisyMean, n: int, matrix: Any, t: int, xp: Array | None
    ) -> "TwistedMove":
        """Do for noise that depends on the state what `__init__` does for shared."""
        gradient = self._at_mean(matrix, move, t, xp)
        curvature = -matrix[:, len(move.mean) : -1][:, move.noisy]
        root = move.root()
        across = np.swapaxes(root, 1, 2)
        factor = _cholesky(np.eye(len(move.noisy)) + across @ (curvature @ root))
        shift, log_det = gaussian.whiten(factor, times(across, gradient))
        return TwistedMove(move, n, shift, np.swapaxes(factor, 1, 2), None, log_det)


def tilt(
    law: Law, Xp: Array, log_psi: Array, gradient: Array, centre: Array
) -> LocScale | None:
    """Do `Twisting.tilted`, given those of its tables at one time."""
    move, d = read_move(law, Xp.shape[0], Xp), centre.shape[0]
    if len(move.noisy) < d:
        return None
    # The factor is exp(b @ u - u @ A @ u / 2), for the offset u of x.
    mean = np.stack(move.mean)
    A, b, u = -gradient[:, d:-1], gradient[:, -1:], mean - centre
    root = move.root()[: 1 if move.shared and not is_traced(Xp) else None]
    across, slope = np.swapaxes(root, 1, 2), b - A @ u
    factor = np.linalg.cholesky(np.eye(d) + across @ (A @ root))
    # The new covariance is the square of `half`, which has the axes (d, d, n).
    half, log_det = gaussian.whiten(factor, root.transpose(2, 1, 0))
    pull = (half * slope).sum(axis=1)
    cov = (half[:, :, None] * half[:, None]).sum(axis=0).transpose(2, 0, 1)
    log_mass = (u * (b + slope) + pull * pull).sum(axis=0) / 2 - log_det
    return LocScale(
        loc=mean + (half * pull[:, None]).sum(axis=0),
        root=np.linalg.cholesky(cov).transpose(1, 2, 0),
        shapes=[GAUSSIAN] * d,
        is_diagonal=False,
        is_shared=move.shared,
        log_weight=log_mass - log_psi,
    )


def _cholesky(matrices: Any) -> Any:
    if type(matrices) is not np.ndarray:
        return np.linalg.cholesky(matrices)
    lost = ~np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    factors = np.linalg.cholesky(np.where(lost, np.eye(matrices.shape[1]), matrices))
    return np.where(lost, np.nan, factors)


class TwistedMove:
    """A `move` whose noise z solves ``factor @ z = shift + e``, for standard normal e.

    `factor` is upper triangular, and `spread` is its inverse if particles share it.
    """

    def __init__(
        self,
        move: NoisyMean,
        n: int,
        shift: Any = None,
        factor: Any = None,
        spread: Any = None,
        log_det: Array | float = 0.0,
    ) -> None:
        self.move, self.n, self.r = move, n, len(move.noisy)
        self.shift = shift
        self.factor = factor
        self.spread = spread
        self.log_det = log_det

    def draw(self, e: Any) -> tuple[Any, Any]:
        """Return the states that (r, n) normals give, and their `log_ratio`."""
        if not self.r:
            return self.move.states(None, self.n), 0.0
        z = self.noise(e)
        return self.move.states(z, self.n), self._log_ratio(z, e)

    def noise(self, e: Any) -> Any:
        """Return the z that they give."""
        if self.spread is not None:
            return self.spread @ (self.shift + e)
        # Read backward, the system is lower triangular.
        lower, target = self.factor[:, ::-1, ::-1], (self.shift + e)[::-1]
        return gaussian.whiten(lower, target)[0][::-1]

    def sample(self, key: int) -> tuple[Any, Any]:
        """Do as `draw` does, with the normals of a key."""
        return self.draw(Noise(self.n, key).normal(self.r) if self.r else None)

    def log_ratio(self, x: Any) -> Any:
        """Return the log-density of the model's move over that of this one."""
        return self.log_ratio_at(self.move.noise(x)) if self.r else 0.0

    def log_ratio_at(self, z: Any) -> Any:
        """Do the same, given its noise."""
        return self._log_ratio(z, times(self.factor, z) - self.shift)

    def _log_ratio(self, z: Any, e: Any) -> Any:
        return 0.5 * (e * e - z * z).sum(axis=0) - self.log_det
