"""Run a recording for each group of times at which the code takes one path."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array
from .leaks import close
from .tables import twin_of
from .tape import NeedsInteger, Split, Tape, Untraceable
from .timed import Timed

# Branches on time that get a program each. Beyond this, calls are quicker.
_MAX_GROUPS = 64


def over_times(
    record: Callable[..., Any],
    owners: Sequence[Any],
    times: range,
    recall: Callable[[Tape], Any] = lambda tape: None,
) -> Iterator[tuple[Tape, Any]]:
    """Call ``record(tape, t, *owners)`` for each group of times that run alike.

    There is no need to if ``recall(tape)`` has the result, or leaves a refusal.
    """
    pending = [Tape(list(times))]
    for tape in pending:
        tape.crowded = len(pending) > _MAX_GROUPS // 2
        result = recall(tape)
        if not (result or tape.refusal):
            result = attempt(record, owners, tape)
        if close(tape):
            tape.refusal = NeedsInteger("the code keeps its arguments", ())
            tape.refusal.place = tape.origin
        if tape.refusal is None:
            yield tape, result
        elif isinstance(tape.refusal, NeedsInteger) and not tape.real_t:
            pending.append(Tape(tape.times, tape.splits, real_t=True))
            pending[-1].note_calls(tape.refusal)
        elif isinstance(tape.refusal, Split) and (
            len(pending) + tape.refusal.labels.max() <= 2 * _MAX_GROUPS
        ):
            pending += _parts(tape, tape.refusal.labels)
        else:
            raise tape.refusal.fresh()


def attempt(record: Callable[..., Any], owners: Sequence[Any], tape: Tape) -> Any:
    """Return what `record` does, or leave on the tape why it could not."""
    try:
        tape.owners = [twin_of(owner, k) for k, owner in enumerate(owners)]
        return record(tape, Timed(tape, tape.times), *tape.owners)
    except Untraceable as refusal:
        tape.refusal = tape.refusal or refusal.fresh()
    except Exception as error:
        tape.refusal = tape.refusal or _failure(error)
    finally:
        tape.owners = []  # they may have been given stand-ins to keep
    return None


def _parts(tape: Tape, labels: Array) -> list[Tape]:
    times = np.array(tape.times)
    groups = [times[labels == k].tolist() for k in range(labels.max() + 1)]
    parts = [Tape(group, tape.splits + 1, tape.real_t) for group in groups]
    parts[0].remark = tape.remark if tape.real_t else None
    return parts


def _failure(error: Exception) -> Untraceable:
    frames = list(traceback.walk_tb(error.__traceback__))[::-1]
    return Untraceable(f"a trial call raised {type(error).__name__}", frames)
