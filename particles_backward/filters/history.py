"""A history that compiled steps write in one block, and smoothers read in place.

`particles` keeps lists, with three objects for each time. For a small filter, those
cost as much to make as the step itself. So they are made only if someone asks.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from particles import smoothing

from ..base.arrays import Array, as_states, coordinates
from ..base.interfaces import FeynmanKac, Weights
from .block import Block, Figures, Partners

#: The attributes of a filter from which its next step starts. A plain tuple of them
#: is made with no call to Python.
STATE = "X", "A", "wgts", "partners", "logLt"
State = tuple[Array, Array | None, Weights, Partners | None, float]


class Stretch(NamedTuple):
    """Some compiled steps."""

    block: Block
    figures: Figures
    like: Array  # no states, of their type
    extra: int  # see `Pass.extra`
    weights: Any  # the filter's class for them, which works out W when it is asked

    def states(self, times: int | slice = slice(None)) -> Array:
        """Return those of some of its times."""
        return as_states(self.block.X[times, :, : -self.extra or None], self.like)

    def steps(self) -> list[State]:
        """Return each step as a filter holds it."""
        block, figures = self.block, self.figures
        wgts = [self.weights.__new__(self.weights) for _ in range(len(block.lw))]
        summed = zip(block.lw, figures.log_mean.tolist(), figures.ESS.tolist())
        for w, values in zip(wgts, summed):
            w.lw, w.log_mean, w.ESS = values
        for w, rows in zip(wgts, block.X if self.extra else ()):
            w.rows = rows
        partners: list[Partners | None] = [None] * len(wgts)
        if block.partners.size:
            partners = list(map(Partners, block.partners, block.shares))
        return list(zip(self.states(), block.A, wgts, partners, figures.logLt.tolist()))


def extend(hist: Any, states: deque[State], steps: list[State]) -> None:
    """Add some steps to the lists of a history, and to its filter's `states`."""
    for name, rows in zip(STATE, zip(*steps)):
        if name in vars(hist):
            vars(hist)[name].extend(rows)
    states.extend(steps)


class Tail(NamedTuple):
    """The latest steps of a history, while its lists lack them."""

    stretch: Stretch
    states: deque[State]  # the filter's, which lack them too
    traces: dict[Any, Any]  # what was asked of the model for them


class Listed:
    """One of a history's lists, which is complete whenever it is seen."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, hist: Any, owner: type) -> Any:
        if hist is None:
            return self
        hist.unpack()
        return vars(hist)[self.name]

    def __set__(self, hist: Any, rows: Any) -> None:
        hist.unpack()
        vars(hist)[self.name] = rows


class BlockHistory(smoothing.ParticleHistory):
    """The history of a `pb.SMC`: some times in lists, and then perhaps a `tail`."""

    X, A, wgts = Listed(), Listed(), Listed()
    tail: Tail | None = None
    #: Whether the user could change its model before it is smoothed.
    is_public = True

    def unpack(self) -> None:
        """Move the tail into the lists."""
        if tail := self.tail:
            steps, self.tail = tail.stretch.steps(), None
            extend(self, tail.states, steps)

    def __getstate__(self) -> dict[str, Any]:
        self.unpack()
        return self.__dict__

    @property
    def unlisted(self) -> int:
        """The number of times in its tail."""
        return len(self.tail.stretch.block.lw) if self.tail else 0

    def stacked(self) -> tuple[Array, Array]:
        """Return the (T, N, d) coordinates of all its states, and their log-weights."""
        X = [coordinates(each)[None] for each in vars(self)["X"]]
        lw = [wgts.lw[None] for wgts in vars(self)["wgts"]]
        if self.tail:
            block = self.tail.stretch.block
            X, lw = [*X, block.X[..., : X[0].shape[2]]], [*lw, block.lw]
        return np.concatenate(X), np.concatenate(lw)


def private_history(fk: FeynmanKac) -> BlockHistory:
    """Return one for a filter of our own, which keeps no record of its model."""
    hist = BlockHistory(fk, qmc=False)
    hist.is_public = False
    return hist
