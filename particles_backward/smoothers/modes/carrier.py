"""What a collector keeps between steps, for as long as its model stays the same."""

import math
from collections import deque

import numpy as np

from ...base.arrays import Array, take
from ...base.interfaces import FeynmanKac
from ...reading.calls.additive import AddFunc, Additive
from ...tracing import Untraceable, slow_lines
from ..blocks.clouds import Clouds
from ..densities.model import BackwardModel
from ..engine.driver import Engine
from ..kernels import BackwardKernel
from .sums import Carried, Carrying

# How often to look for hidden atoms, and for draws in PX that NumPy does not show.
_CHECK_EVERY = 64

# The terms of the steps that are crossed at once take about this many floats.
_TERMS = 2**16


class Carrier:
    """An engine and its sums, for steps from clouds like `before` to some like `now`.

    It holds none of the model's numbers until it is told to `trace`. So from step to
    step it follows any change of them, and it `serves` while the model keeps its form.
    """

    def __init__(
        self,
        kernel: BackwardKernel,
        model: BackwardModel,
        additive: Additive,
        func: AddFunc,
        forget: float,
        kept: int,
        before: Clouds,
        now: Clouds,
    ) -> None:
        self.kernel, self.model = kernel, model
        self.additive, self.func, self._kept = additive, func, kept
        self._shapes = before.states.shape, now.states.shape
        width, n = math.prod(additive.shape or ()), now.states.shape[1]
        self._steps = max(1, _TERMS // (n * width))
        self._engine = Engine(kernel, model, before, now, n, self._steps)
        self._sums = Carrying(
            self._engine, additive, func, width, self._steps, forget, kept
        )
        #: What prevented tracing.
        self.obstacle: str | None = None

    def serves(
        self, fk: FeynmanKac, func: AddFunc, before: Clouds, now: Clouds
    ) -> bool:
        """Tell whether it can make this step."""
        fits = self._shapes == (before.states.shape, now.states.shape)
        return fits and func == self.func and self.model.facts.hold(fk)

    def trace(self, times: range, X: Array) -> None:
        """Trace what can be, for `times` during which the model cannot change."""
        if self.kernel.needs_density:
            self.model.survey(times, X)
            self._engine.trace(times, X[:8], X[:8])
        self.obstacle = self.model.obstacle
        with slow_lines() as causes:
            try:
                self._sums.play(self.additive.traced(self.func, times, X))
            except Untraceable as refusal:
                causes.insert(0, str(refusal))
        if causes and not self.obstacle:
            self.obstacle = f"in add_func, {causes[0]}"

    def carry(
        self, S: Array, before: Clouds, clouds: Clouds, rng: np.random.Generator
    ) -> Carried:
        """Carry the sums `S` of the time `before` across `clouds`."""
        size = len(clouds.states)
        if size > self._steps:
            sums, figures = deque([S], self._kept), []
            for k in range(0, size, self._steps):
                some = clouds.part(k, k + self._steps)
                new, *more = self.carry(sums[-1], before, some, rng)
                sums.extend(new)
                figures.append(more)
                before = some.last()
            estimates, infos = map(np.concatenate, zip(*figures))
            return list(sums)[-size:], estimates, infos
        carried = self._sums.carry(S, before, clouds, rng)
        if self.model.route not in (None, "traced"):
            for k in range((1 - clouds.first) % _CHECK_EVERY, size, _CHECK_EVERY):
                self._check_density(k)
        return carried

    def has_no_noise(self, t: int) -> bool:
        """Tell whether a component of the move to a recent time has no noise."""
        states = self._engine.window.clouds.states
        return self.model.facts.is_deterministic(t, states[-1, :2])

    def _check_density(self, k: int) -> None:
        clouds, (Xp, x) = self._engine.window.clouds, self._engine.window.states(k)
        t, xp = clouds.first + k, take(Xp, clouds.block.A[k])
        self.model.check_randomness(t, xp, x)
        self.model.check_atoms(t, xp, x)
