"""Random numbers of its own for a task, whichever generators it draws from."""

import io
import pickle
import pkgutil
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import cloudpickle
import numpy as np
from particles import rqmc

from ...base.sampling import global_stream
from ...base.warning import warn
from .references import reachable

# The generators behind np.random and random. SciPy's laws hold the first, and so does
# a function like `np.random.rand`.
_GLOBALS = {
    id(pkgutil.resolve_name(name)): name
    for name in ("numpy.random.mtrand:_rand", "random:_inst")
}
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)

#: The code of the warning that runs share random numbers.
SHARED = "shared sequence"


class PortableTask:
    """A task that, if sent to another process, uses the global streams of that one.

    Plain pickling would give it a private copy of them, the same for every task.
    """

    def __init__(self, task: Callable[[], Any] | bytes) -> None:
        self._task = task

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self._task, bytes):
            return PortableTask, (self._task,)
        pickler = _Pickler(file := io.BytesIO())
        # The list is full by the time that it is written.
        pickler.dump((self._task, pickler.copied))
        return PortableTask, (file.getvalue(),)

    def open(self) -> tuple[Callable[[], Any], list[Any]]:
        """Return the task, and the generators that were copied along with it."""
        if isinstance(self._task, bytes):
            return pickle.loads(self._task)
        return self._task, []


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.copied: list[Any] = []

    def reducer_override(self, item: Any) -> Any:
        if id(item) in _GLOBALS:
            return pkgutil.resolve_name, (_GLOBALS[id(item)],)
        if issubclass(type(item), _GENERATORS):
            self.copied.append(item)
        return super().reducer_override(item)


def call_seeded(
    portable: PortableTask, seed: np.random.SeedSequence, check_qmc: bool
) -> Any:
    """Call a task with all its generators following `seed`, then restore them.

    Warn of what cannot follow it; of ``qmc=True``, only if `check_qmc`.
    """
    task, copied = portable.open()
    reached = reachable(task)
    found = _sources(reached)
    sources = _sources([*found, *copied])
    if len(sources) > len(found):
        warn(
            "hidden generator",
            "The function holds a random generator where only pickling finds it, such "
            "as in an array. The runs are independent, but their values depend on the "
            "workers. Keep it in a variable, a list or an attribute.",
        )
    counts = _counts(reached)
    with ExitStack() as stack:
        stack.enter_context(global_stream(seed))
        for source, child in zip([random, *sources], seed.spawn(1 + len(sources))):
            _reseed(source, child, stack)
        if check_qmc and any(type(item) is str and item == "qmc" for item in reached):
            stack.enter_context(_watch_for_qmc())
        value = task()
    if _counts(reached) != counts:
        warn(
            SHARED,
            "The function draws from a SeedSequence or a QMC engine that was made "
            "outside it. Workers each get a copy, so their runs share random numbers. "
            "Make it inside the function, from a "
            "seed drawn with np.random.randint(2**31).",
        )
    return value


def _sources(items: list[Any]) -> list[Any]:
    """Return the holders of random state among `items`, once each."""
    sources = {}
    for item in items:
        if issubclass(type(item), np.random.Generator):
            item = item.bit_generator  # several may share one
        if (
            issubclass(type(item), (np.random.BitGenerator, *_GENERATORS))
            and not isinstance(item, random.SystemRandom)  # it has no state
            and id(item) not in _GLOBALS
        ):
            sources[id(item)] = item
    return list(sources.values())


def _reseed(source: Any, seed: np.random.SeedSequence, undo: ExitStack) -> None:
    if isinstance(source, np.random.BitGenerator):
        # Setting the state alone would leave `spawn`, which SciPy's QMC engines call,
        # giving every run the same children.
        bits: Any = source
        undo.callback(setattr, bits, "state", bits.state)
        undo.callback(bits.__init__, bits._seed_seq)
        bits.__init__(seed)
    elif isinstance(source, np.random.RandomState):
        undo.callback(source.set_state, source.get_state(legacy=False))
        source.set_state(type(source._bit_generator)(seed).state)  # type: ignore[arg-type]
    else:
        undo.callback(source.setstate, source.getstate())
        source.seed(int.from_bytes(seed.generate_state(4).tobytes(), "little"))


def _counts(items: list[Any]) -> list[int]:
    """Tell how far each sequence has gone. A user may mean its seed to be fixed."""
    counters = {
        np.random.SeedSequence: "n_children_spawned",
        rqmc.qmc.QMCEngine: "num_generated",
    }
    return [
        getattr(item, counter)
        for kind, counter in counters.items()
        for item in items
        if kind in type(item).__mro__
    ]


@contextmanager
def _watch_for_qmc() -> Iterator[None]:
    """Warn if `particles` makes QMC points, which SciPy seeds from the system."""

    def watch(frame: Any, event: str, arg: Any) -> None:
        if frame.f_code is rqmc.safe_generate.__code__:
            sys.setprofile(None)
            warn(
                "unseeded QMC",
                "With qmc=True, particles scrambles its points with a seed from the "
                "operating system. The runs are independent and the standard error "
                "holds, but rng cannot make them repeat. Leave out rng, or qmc.",
            )

    if sys.getprofile() is None:  # a profiler at work is left alone
        sys.setprofile(watch)
    try:
        yield
    finally:
        if sys.getprofile() is watch:
            sys.setprofile(None)
