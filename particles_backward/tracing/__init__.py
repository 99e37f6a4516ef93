"""Record NumPy code once, and play the record in compiled loops.

`trace` calls a function with stand-ins: `Timed` for t, and `Symbol` for particles.
They write nodes on a `Tape`, by the tables in `rules`, `shapes` and `sums`. The nodes
are assembled into a `Program`, which the one compiled `interpreter` runs.

Other packages use the names below, and `program` to play a record. They never see a
tape or the type of a stand-in.
"""

from . import rules, shapes, sums  # noqa: F401  (they fill the table of rules)
from .batches import Batch
from .bytecode import codes_in, names_in, writes_globals
from .copies import for_stand_ins, shadow, with_globals
from .dependence import ignores_t, ignores_xp, never_names_t, never_names_xp, without_xp
from .journal import consulted
from .noise import Noise
from .per_time import as_one_step, call
from .probes import Watch, fingerprint
from .reach import Reach
from .recording import KEY, Trace, slow_lines, trace
from .reuse import reusing_traces
from .slopes import Bend, Flow, Slopes, flow_of
from .sums import within
from .symbols import WHOLE, derived, is_constant, spread
from .tables import Tables
from .tape import Untraceable, describe_line
from .values import (
    at_any_time,
    at_each_time,
    indexable,
    is_traced,
    refuse_to_trace,
    rests_on_rounding,
    roughly,
    rounds_as_numpy,
    traced_like,
)

# fmt: off
__all__ = [  # noqa: RUF022
    # To make a trace.
    "trace", "Trace", "Batch", "KEY", "Untraceable", "reusing_traces", "slow_lines",
    # To reach the model, our own tables and random numbers, in code that is traced.
    "call", "consulted", "as_one_step", "shadow", "indexable", "Tables", "Noise",
    "at_each_time",
    # To run a copy of the user's function.
    "for_stand_ins", "with_globals", "writes_globals", "codes_in", "names_in",
    # To compute there.
    "is_traced", "refuse_to_trace", "traced_like", "spread", "within", "WHOLE",
    "is_constant", "derived", "at_any_time", "rounds_as_numpy", "rests_on_rounding",
    "roughly",
    # To learn what a user's code does.
    "ignores_t", "ignores_xp", "never_names_t", "never_names_xp", "without_xp",
    "Watch", "fingerprint", "Reach",
    "flow_of", "Flow", "Bend", "Slopes", "describe_line",
]
# fmt: on
