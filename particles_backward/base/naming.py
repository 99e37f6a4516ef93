"""How a message or a table names a time."""

from collections.abc import Sequence
from typing import Any

from .interfaces import Labels


def label_at(index: Labels | Sequence[Any] | None, t: int) -> str:
    """Name a time by its label, if it has one."""
    return str(t if index is None else index[t]).removesuffix(" 00:00:00")


def name_span(labels: Labels | Sequence[Any] | None, start: int, stop: int) -> str:
    """Name a span of times, by its labels too if they are not the times themselves."""
    ends = sorted({int(start), int(stop)})
    times, names = [str(t) for t in ends], [label_at(labels, t) for t in ends]
    span = "t=" + " to ".join(times)
    return span if names == times else f"{' to '.join(names)} ({span})"
