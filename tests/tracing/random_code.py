"""Write random NumPy code of the kind that models hold, traps included."""

import enum
import functools
import math
import re
from types import SimpleNamespace

import numpy as np
from scipy import special

T = 9
Mode = enum.Enum("Mode", "ON OFF")
NAMES = {
    "Mode": Mode,
    "NOTHING": -999.0,
    "cached": functools.cache(lambda key: 0.5 * key),
    "np": np,
    "math": math,
    "special": special,
    "U": np.sin(np.arange(T)),
    # Exact products, two at most in a sum, so that the order of adding cannot matter.
    "F": np.array([[0.5, 0.0, -1.0], [0.0, 0.0, 2.0], [1.0, 0.25, 0.0]]),
}
NUMBERS = "0.0 -0.0 1 2 -3 0.1 0.5 -1.5 1e300 1e-300 np.nan np.inf np.float64(0.3)"
BY_TIME = "t self.u[t] self.u[t-1] U[t] np.cos(t) math.sin(t) (t%3) (t>4) 0.9**t"
BY_TIME += " self.rows[t][1] self.listed[t] self.rows[t].sum()"
BY_TIME += " U[int(0.9*t)] U[round(np.sqrt(t))] np.interp(t/2,[0,3],[1,2]) (U[t]%0.3)"
# The parameters a and p, in all the places where a model may hide them.
BY_PARAMETER = "self.a self.p math.exp(self.a) self.a*U[t] self.p**t self.hidden()"
BY_PARAMETER += " self.settings.a SETTINGS['p'] np.array([self.a,self.p])[t%2] self.n"
ON_PARAMETERS = [
    *(
        "v = self.levels[k % 3]",
        "v = abs(v)**self.p",
        "m = m @ np.diag([self.a, 1, self.p])",
    ),
    *("v = np.clip(v, self.a, self.p)", "k = k * self.n", "v = m[:, self.n % 3]"),
    *("s = self.a * U[t]; s += v; v = s", "v = np.where(self.a > 0, v, -v)"),
]
FORKS = ["self.a > 0", "self.hidden() < 0.5", "SETTINGS['p'] == 2", "t < self.n"]
# These ask what an input is. They differ at times which are neither first nor last.
IDIOMS = [
    *("self.modes[t] is Mode.ON", "self.flags[t] is True", "(t == 4) is True"),
    *("self.doses[t] is None", "self.gaps[t] in [np.nan]", "callable(self.rules[t])"),
    *("getattr(self.days[t], 'dose', 0.0)", "self.codes[t] is NOTHING"),
    *("hasattr(self.sizes[t], '__len__')", "self.names[t].startswith('b')"),
    *("self.matrices[t] is self.matrices[4]", "cached(t % 2)", "divmod(t, 4)[1]"),
    "self.memo.setdefault(t % 3, 1.5 * (t % 3))",
]
UNARY = "-{} abs({}) np.exp({}) np.log({}) np.sqrt({}) np.tanh({}) np.floor({}) {}**2"
UNARY += " {}**0.5 {}**-1 {}**3 np.sign({}) special.expit({}) special.gammaln({}) +{}"
UNARY += " np.clip({},-1,2) {}.copy() np.round({}) np.log1p({}) np.ones_like({})"
BINARY = "{}+{} {}-{} {}*{} {}/{} {}%{} {}//{} np.maximum({},{}) np.arctan2({},{})"
BINARY += " np.fmin({},{}) np.logaddexp({},{}) np.copysign({},{})"

# v is a vector, m a matrix, b a mask, k whole numbers, c a number and j a column.
MAKERS = {
    "v": [
        *("m[:, j]", "m[..., j]", "m.T[j]", "m.sum(axis=1)", "np.max(m, -1)", "v"),
        *("np.where(b, v, c)", "np.where(b, v, v)", "b * v", "k * 0.5", "k / k"),
        *("self.u[k % 9]", "self.rows[k % 3 - 3, j % 2]", "m @ F[j]", "(F @ m.T)[j]"),
        *("m[:, j : j + 1].ravel()", "np.full_like(v, c)", "v[:, None][:, 0]"),
    ],
    "m": [
        *("m", "m[:, ::-1]", "m[:, [2, 0, 0]]", "m @ F", "np.dot(m, self.F.T)"),
        *("np.column_stack([v, v, v])", "np.stack([v, v, v]).T", "m * v[:, None]"),
        *("np.hstack([m[:, 1:], v[:, None]])", "m + F[j]", "np.zeros_like(m)"),
        *("np.roll(m, 1, axis=1)", "m.cumsum(axis=1)", "m.reshape(-1, 3)"),
    ],
    "b": [
        *("v > c", "v <= v", "v == v", "v != c", "~b", "b & b", "b | b", "b ^ b"),
        *("np.isnan(v)", "np.isfinite(v)", "np.isinf(v)", "b + b", "k >= 1"),
        *("(m > 0).any(axis=1)", "np.logical_and(v, b)", "v.astype(bool)"),
    ],
    "k": [
        *("b.astype(int)", "(m < 1).sum(axis=1)", "k + k", "k * k", "k - 2", "-k"),
        *("k // 2", "k % 3", "k * t", "np.where(b, k, 7)", "k**2", "b * 3"),
        *("np.where(abs(v) < 1e9, v, 0).astype(int)", "np.ceil(k).astype(int)"),
    ],
}
WRITES = [
    *("v += v", "v *= c", "m -= v[:, None]", "m /= c", "m[:, j] = v", "m[:, j] = c"),
    *("v[b] = c", "v[b] += c", "m[b, j] = c", "m[m < 0] = c", "v[:] = k", "k += 1"),
    *("m[:, 1:] = m[:, :-1]", "np.exp(v, out=v)", "m[:, [0, 2]] = m[:, :2]"),
    *("b &= b", "v[...] = v"),
]
# A record cannot repeat these, so it must be refused.
TRAPS = [
    *("v = v - v.mean()", "v = v[::-1]", "v[0] = 1.0", "v[:20] = c", "v = v + v[0]"),
    *("v = v / len(v)", "v = v * v.shape[0]", "v = np.sort(v)", "v = np.cumsum(v)"),
    *("v = np.asarray(v) + 1", "v = v + (v > 3).any()", "v = np.roll(v, 1)"),
    "v = v + (type(t) is int and t == 3)",
    "v = v + (type(v) is np.ndarray and t == 3)",
    "v = v + (np.random.rand() < 1e-9)",
    "v = v + float(t) + (t == 3 and np.random.rand() < 1e-9)",
    "self.calls += 1; v = v + (self.calls > 5)",
]
BRANCHES = ["t % 2", "t == 3", "t < 6", "U[t] > 0", "isinstance(t, int) and t == 5"]
BRANCHES += ["isinstance(v, np.ndarray) and t == 2", "t in {1, 7}", "m.shape[1] == 3"]


class Owner:
    def __init__(self):
        self.u, self.rows = np.cos(np.arange(T)), np.arange(2.0 * T).reshape(T, 2)
        self.listed, self.F, self.calls = list(range(T)), NAMES["F"], 0
        self.modes, self.flags = rarely(Mode.ON, Mode.OFF), rarely(True, False)
        self.doses, self.gaps = rarely(None, 2.0), rarely(np.nan, 1.0)
        self.rules, self.names = rarely(np.sin, 1.0), rarely("b", "a")
        self.days = rarely(SimpleNamespace(dose=3.0), SimpleNamespace())
        self.codes, self.sizes = rarely(NAMES["NOTHING"], 0.0), rarely(np.ones(2), 1.0)
        self.matrices, self.memo = rarely(np.eye(2), np.eye(2)), {}


def with_parameters(names, a, p, n):
    """Return an owner that holds them openly, in a closure, and in a global."""
    owner, names["SETTINGS"] = Owner(), {"p": p}
    owner.a, owner.p, owner.n, owner.levels = a, p, n, np.array([a, p, a * p])
    owner.hidden, owner.settings = lambda: a - p, SimpleNamespace(a=a)
    return owner


def rarely(value, usual):
    return [value if t == 4 else usual for t in range(T)]


def write(rng, trap, parameters=False):
    """Return the source of ``f(self, t, m0)``, which gives a matrix and two vectors."""

    def pick(options):
        options = options.split() if isinstance(options, str) else options
        return options[rng.integers(len(options))]

    def fill(template):
        def replace(match):
            kind = match.group()
            if kind == "c" and parameters and rng.random() < 0.6:
                return f"({pick(BY_PARAMETER)})"
            if kind == "c" and rng.random() < 0.1:
                return f"(1.0 * ({pick(IDIOMS)}))"
            if kind == "c":
                return f"({pick(NUMBERS if rng.random() < 0.7 else BY_TIME)})"
            return column if kind == "j" else f"{kind}{rng.integers(2)}"

        column = str(rng.integers(3))
        return re.sub(r"(?<![\w.])[vmbkcj](?!\w)", replace, template)

    def statement():
        kind, u = pick("v v v m m b k"), rng.random()
        if parameters and rng.random() < 0.2:
            return fill(pick(ON_PARAMETERS))
        if u < 0.3:
            return fill(pick(WRITES))
        if kind in "vm" and u < 0.7:
            operands = rng.permutation([kind, pick([kind, "c"])])
            formula = (
                pick(UNARY).format(kind) if u < 0.45 else pick(BINARY).format(*operands)
            )
            return fill(f"{kind} = {formula}")
        return fill(f"{kind} = {pick(MAKERS[kind])}")

    lines = [statement() for _ in range(rng.integers(3, 14))]
    for k in rng.choice(len(lines), 2, replace=False):
        lines[k] = f"if {fill(pick(BRANCHES + 2 * parameters * FORKS))}: {lines[k]}"
    if trap:
        line = fill(TRAPS[trap - 1])
        hidden = ["try:", f"    {line}", "except BaseException:", "    pass"]
        lines += hidden if rng.random() < 0.5 else [line]
    start = [
        "m1 = m0 * 2",
        "v0, v1 = m0[:, 0], m0[:, 1] - 1",
        "b0, b1 = v0 > 0, v1 < 0",
    ]
    start += ["k0, k1 = b0 + 1, b1 * 2"]
    end = "return m0 + m1, np.stack([v0, v1], axis=1), np.where(b0, k0, k1 + b1)"
    return "\n    ".join(["def f(self, t, m0):", *start, *lines, end])
