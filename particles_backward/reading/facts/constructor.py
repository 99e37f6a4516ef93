"""What a model's constructor would make of an input, which is set without it.

The constructor is tried on the model's own attributes, and again with the inputs.
These trial models only serve the comparison.
"""

import copy
import inspect
from collections.abc import Collection, Mapping
from functools import partial
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
from particles import state_space_models as ssms

from ...base.arrays import Array
from ...base.interfaces import Model
from ...base.sampling import global_stream
from ...base.warning import held_warnings
from ..data.series import is_pandas

# It stands for an argument that the model has not kept, and suits most parameters.
_FILLER = 0.5

# Objects are compared this deep, which is enough for a list of splines.
_DEPTH = 5

_ABSENT = object()


class Skipped(NamedTuple):
    """What is lost when some inputs bypass the constructor."""

    stale: tuple[str, ...] = ()  # attributes that it derives from them
    doubtful: tuple[str, ...] = ()  # those that the user may have set instead
    altered: tuple[str, ...] = ()  # inputs that it does not store as they are
    untried: tuple[str, ...] = ()  # inputs that it takes, but could not be tried on


class Constructor:
    """That of a `model`, with arguments that give the model as nearly as can be."""

    def __init__(self, model: Model) -> None:
        self.model, self.title = model, type(model).__name__
        self.named: list[str] = []
        self.arguments: dict[str, Any] = {}
        self.usual: Model | None = None
        self.takes_any = False
        self.erratic: list[str] = []  # attributes that differ from call to call
        init = type(model).__init__
        if init not in (ssms.StateSpaceModel.__init__, object.__init__):
            with global_stream(0), held_warnings(), np.errstate(all="ignore"):
                self._find_arguments(list(inspect.signature(init).parameters.values()))

    def skipped(self, inputs: Mapping[str, Any], extend: bool) -> Skipped:
        """Return what it would do with some `inputs`, or raise if it refuses them.

        They may `extend` the model's own rows, as in a forecast.
        """
        given = {k: v for k, v in inputs.items() if self.takes_any or k in self.named}
        if not given or self.usual is None:
            return Skipped(untried=tuple(given))
        with held_warnings(), np.errstate(all="ignore"):
            try:
                new = self._build(self.arguments | given)
            except Exception as error:
                if self._minds_only_the_shape(given):
                    return Skipped(untried=tuple(given))
                raise ValueError(
                    f"The constructor of {self.title} refuses the input "
                    f"{' or '.join(map(repr, given))}: {error}"
                ) from error
            return self._compare(new, given, inputs, extend)

    def _compare(
        self, new: Model, given: dict[str, Any], inputs: Collection[str], extend: bool
    ) -> Skipped:
        changed = self._differences(new, self.usual, given)
        changed = [name for name in changed if name not in self.erratic]
        altered = [
            name
            for name in changed
            if name in given and not _same(getattr(new, name, _ABSENT), given[name])
        ]
        derived = [name for name in changed if name not in inputs]
        if extend:  # a mean of the data's rows is right to stay as it was
            derived = [k for k in derived if not self._is_summary(new, k, given)]
        doubtful = [name for name in derived if self._may_be_given(name, given)]
        stale = [name for name in derived if name not in doubtful]
        return Skipped(tuple(stale), tuple(doubtful), tuple(altered))

    def _find_arguments(self, parameters: list[inspect.Parameter]) -> None:
        own = dict(getattr(self.model, "__dict__", {}))
        named = {}
        for each in parameters[1:]:
            if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
                default = _FILLER if each.default is each.empty else each.default
                named[each.name] = getattr(self.model, each.name, default)
        self.named, self.arguments = list(named), named
        if parameters[-1].kind is inspect.Parameter.VAR_KEYWORD:
            self.takes_any = self._tried(own | named) is not None
            self.arguments = own | named if self.takes_any else named
        self.usual = self._tried(self.arguments)
        if self.usual is None:
            return
        self.erratic = self._differences(self._tried(self.arguments), self.usual)
        # What it fills in by itself may depend on an input.
        for name in list(self.arguments):
            fewer = {k: v for k, v in self.arguments.items() if k != name}
            built = self._tried(fewer)
            if built is not None and self._is_usual(built):
                self.arguments = fewer

    def _is_usual(self, built: Model) -> bool:
        return set(self._differences(built, self.usual)) <= set(self.erratic)

    def _is_summary(self, new: Model, name: str, given: dict[str, Any]) -> bool:
        """Tell whether an attribute is numbers with no axis for time."""
        a, b = (_as_array(getattr(each, name, None)) for each in (new, self.usual))
        if (
            a is None
            or b is None
            or a.shape != b.shape
            or isinstance(getattr(new, name), int)
        ):
            return False  # a plain int may be a number of rows
        return a.ndim < max(map(np.ndim, given.values()))

    def _may_be_given(self, name: str, given: dict[str, Any]) -> bool:
        """Tell whether the model's attribute may be the user's own, and not derived."""
        if name in self._differences(self.model, self.usual):
            return True
        if not hasattr(self.model, name):
            return False
        built = self._tried(self.arguments | given | {name: getattr(self.model, name)})
        return built is not None and name not in self._differences(
            built, self.usual, given
        )

    def _minds_only_the_shape(self, given: dict[str, Any]) -> bool:
        """Tell whether it refuses the model's own rows too, if they are as many."""
        resized = {}
        for name, value in given.items():
            own = getattr(self.model, name, 0)
            if np.ndim(own) and np.shape(own) != np.shape(value):
                resized[name] = np.resize(own, np.shape(value))
        return bool(resized) and self._tried(self.arguments | resized) is None

    def _build(self, arguments: dict[str, Any]) -> Model:
        """Call it on copies, since it may change its arguments in place."""
        return type(self.model)(**{k: _copy(v) for k, v in arguments.items()})

    def _tried(self, arguments: dict[str, Any]) -> Model | None:
        try:
            return self._build(arguments)
        except Exception:
            return None

    def _differences(
        self, a: Model | None, b: Model | None, inputs: Collection[str] = ()
    ) -> list[str]:
        """Return the names of the attributes in which two models differ."""
        first, second = getattr(a, "__dict__", {}), getattr(b, "__dict__", {})
        return [
            name
            for name in first | second
            if _is_tied(first.get(name), a, inputs)
            or not _same(first.get(name, _ABSENT), second.get(name, _ABSENT), a)
        ]


def _copy(value: Any) -> Any:
    can_change = isinstance(value, np.ndarray | list | dict) or is_pandas(value)
    return copy.copy(value) if can_change else value


def _is_tied(value: Any, owner: Model | None, inputs: Collection[str]) -> bool:
    """Tell whether a stored function reads an input from its `owner`, not a copy."""
    if not isinstance(value, FunctionType | MethodType):
        return False
    names = getattr(getattr(value, "__code__", None), "co_names", ())
    return any(part is owner for part in _parts(value)) and any(
        name in names for name in inputs
    )


def _same(a: Any, b: Any, owner: Model | None = None, depth: int = _DEPTH) -> bool:
    """Compare by value. A way back to the `owner` of `a` is not followed."""
    if a is b or (owner is not None and a is owner) or not depth:
        return True
    if (x := _as_array(a)) is not None and (y := _as_array(b)) is not None:
        return x.shape == y.shape and bool(np.all((x == y) | ((x != x) & (y != y))))
    if type(a) is not type(b):
        return False
    first, second = _parts(a), _parts(b)
    if not first and not second:
        return bool(np.all(a == b))
    return len(first) == len(second) and all(
        _same(p, q, owner, depth - 1) for p, q in zip(first, second)
    )


def _as_array(value: Any) -> Array | None:
    """Return numbers as an array, whatever holds them."""
    kinds = np.ndarray | np.generic | int | float | list | tuple
    if not (isinstance(value, kinds) or is_pandas(value)):
        return None
    try:
        array = np.asarray(value)
    except ValueError:  # its rows differ in length
        return None
    return array if array.dtype.kind in "biufc" else None


def _parts(value: Any) -> list[Any]:
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, *cells]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, np.ndarray) or is_pandas(value):
        return np.ravel(value).tolist()
    if isinstance(value, list | tuple):
        return list(value)
    return list(getattr(value, "__dict__", {}).values())
