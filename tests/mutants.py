"""Break a copy of the package on purpose, and confirm that the suite notices.

Run it with `make mutants`. Arguments choose the mutants whose names contain them.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT, NO_CACHES = Path(__file__).parents[1], shutil.ignore_patterns("__pycache__")
LAWS, INDEXED = "smoothers/kernels/test_laws.py", "smoothers/kernels/test_indexed.py"
POOLS, PASSES = "smoothers/kernels/test_coupled.py", "filters/test_coupled.py"
BLOCKS = "filters/test_coupled_passes.py"
ENGINE, ONLINE = "smoothers/engine/test_driver.py", "smoothers/modes/test_online.py"
CODE = "tracing/test_random_code.py"
OWN, PARTS = "tracing/test_own_laws.py", "filters/test_parts.py"
MOVES, NOISE = "analyses/mcmc/test_proposals.py", "filters/lookahead/test_by_noise.py"
FIT = "analyses/mle/test_fitting.py::test_a_wrong_curvature_gets_no_standard_error"
LAG, LADDER = "smoothers/modes/test_marginal.py", "analyses/series/test_lagging.py"
CHECKS = "analyses/prediction/test_checking.py"
UPDATE, LIVE = "filters/test_updating.py", "analyses/mle/test_online.py"
LARGE, PROFILE = "analyses/mle/test_simulators.py", "analyses/mle/test_profiling.py"
GUIDES = "filters/lookahead/test_guides.py"
BANK = "filters/collapsed/test_filter.py"
EXPLOSIVE = "test_with_no_bounds_a_step_to_an_explosive_model_is_taken_back"
OUTLIER = "test_an_outlier_is_named_and_does_no_lasting_harm"

# name: (source file, right text, wrong text, test file that must fail)
# fmt: off
MUTANTS = {
    "genealogy: own index": ("smoothers/kernels/genealogy.py",
        "step.own[i]", "step.rows[i]", LAWS),
    "direct: no weights": ("smoothers/kernels/direct.py",
        "row[j] += lw[j]", "pass", LAWS),
    "direct: no density": ("smoothers/kernels/direct.py",
        "row[j] += lw[j]", "row[j] = lw[j]", LAWS),
    "direct: one uniform a row": ("smoothers/kernels/direct.py",
        "(step.first + i) * step.ndraws + r", "row", LAWS),
    "rejection: no weights": ("smoothers/kernels/rejection.py",
        "alias_table(step.past),", "np.arange(N) << 32,", LAWS),
    "rejection: low bound": ("smoothers/densities/laws.py",
        "AncestorLaws).bound[0]", "AncestorLaws).bound[1]", LAWS),
    "rejection: it accepts too often": ("smoothers/kernels/rejection.py",
        "exp_negative(logs[q])", "2 * exp_negative(logs[q])", LAWS),
    "rejection: all rounds are alike": ("smoothers/kernels/rejection.py",
        "2 * (done + turn)", "2 * turn", "smoothers/kernels/test_rejection.py"),
    "mcmc: no density": ("smoothers/kernels/mcmc.py",
        "(log_b >= log_a) |", "True |", LAWS),
    "mcmc: no weights": ("smoothers/kernels/mcmc.py",
        "alias_table(step.past),", "np.arange(step.past.N) << 32,", LAWS),
    "mcmc: one proposal for all": ("smoothers/kernels/mcmc.py",
        "bits(stream, step.first + first + i)", "bits(stream, first)", LAWS),
    "mcmc: stale density": ("smoothers/kernels/mcmc.py",
        "(b, log_b) if", "(b, log_a) if", LAWS),
    "mcmc: wrong start": ("smoothers/kernels/mcmc.py",
        "step.own[first + i], first", "step.own[i], first", LAWS),
    "engine: threads share their draws": ("smoothers/kernels/mcmc.py",
        "uniform(stream, step.first + first", "uniform(stream, first", ENGINE),
    "engine: threads share the wrong tables": ("smoothers/blocks/clouds.py",
        "fill_alias(cloud.W, as_array",
        "fill_alias(unpack(at, Cloud).W, as_array", ENGINE),
    "engine: a block has one key": ("smoothers/engine/job.py",
        "job.keys[k]", "job.keys[0]", ENGINE),
    "online: no past sums": ("smoothers/modes/sums.py",
        "total = sums.forget[0] * _average(row, past, N)", "total = 0.0", ONLINE),
    "online: one draw counts": ("smoothers/modes/sums.py",
        "total[i] += value if", "total[i] = rows * value if", ONLINE),
    "online: a changed model is missed": ("smoothers/modes/carrier.py",
        " and self.model.facts.hold(fk)", "", ENGINE),
    "marginal: draws weigh alike": ("smoothers/modes/spreading.py",
        "else after(now, i * S)", "else after(now, 0)", LAWS),
    "indexed: truncated": ("smoothers/kernels/indexed.py",
        "valid = listed[c] != home", "valid = False", INDEXED),
    "indexed: cells counted twice": ("smoothers/kernels/indexed.py",
        "valid = listed[c] != home", "valid = True", INDEXED),
    "indexed: low bounds": ("smoothers/kernels/indexed.py",
        "max(k - 1, 0)", "k", INDEXED),
    "indexed: no weights": ("smoothers/kernels/indexed.py",
        "= step.past.W[order[j]]", "= 1.0", INDEXED),
    "itrc: no weights": ("smoothers/kernels/coupled.py",
        "exp_negative(now.lw[i] - top[pool[i]])", "1.0", POOLS),
    "itrc: no pooling": ("smoothers/kernels/coupled.py",
        "= _word(now, i, c)", "= i", POOLS),
    "itr: shares swapped": ("smoothers/kernels/coupled.py",
        "i) < now.shares", "i) > now.shares", POOLS),
    "itr: pairs that did not meet": ("filters/pairs.py",
        "np.where(same_states(x, take(ends, other)), pairs.starts[other], A)",
        "pairs.starts[other][::-1]", PASSES),
    "itr: compiled pairs that did not meet": ("filters/coupled_passes.py",
        " if same_rows(x, i, N + i) else A[i]", "", BLOCKS),
    "itrc: every tile has the same noise": ("coupling/euler.py",
        "key + j, first, states", "key + j, 0, states", BLOCKS),
    "itr: shares ignore the data": ("filters/partners.py",
        "1 / (1 + odds)", "odds / (1 + odds)", PASSES),
    "all: no observation factor": ("smoothers/densities/model.py",
        "move, move + observation", "move, move", "smoothers/densities/test_model.py"),
    "all: no spike for an atom": ("reading/laws/atoms.py",
        "else value + spikes", "else value", "reading/test_atoms.py"),
    "tracer: less for at most": ("tracing/rules.py",
        "T.binary(ops.AT_MOST, a, b)", "T.binary(ops.LESS, a, b)", CODE),
    "tracer: inf is finite": ("tracing/rules.py",
        "_not(T, T.multiply(a, T.zero))", "T.binary(ops.EQUAL, a, a)", CODE),
    "tracer: in place makes a copy": ("tracing/rules.py",
        "_operator(_function, True)", "_operator(_function, False)", CODE),
    "tracer: a view is a copy": ("tracing/shapes.py",
        "Symbol(tape, cells, a.kind, axis, a.mask)",
        "Symbol(tape, cells.copy(), a.kind, axis, a.mask)", CODE),
    "tracer: a mask is inverted": ("tracing/shapes.py",
        "mask, value, view)", "mask, view, value)", CODE),
    "tracer: inputs are frozen in time": ("tracing/tape.py",
        "if key != key[:8] * len(value):", "if False:", CODE),
    "tracer: one branch for all times": ("tracing/tape.py",
        "if len(set(values)) > 1:", "if False:", CODE),
    "tracer: no range checks": ("tracing/rules.py",
        "return tape.within(a, -WHOLE, WHOLE)", "return a", CODE),
    "tracer: random draws pass": ("tracing/probes.py",
        "if watch.drew:", "if False:", CODE),
    "tracer: changed attributes pass": ("tracing/probes.py",
        "if before.get(k) != v]", "if False]", CODE),
    "tracer: stand-ins for any object": ("tracing/timed.py",
        "if not _is_numeric(values):", "if False:", CODE),
    "tracer: stand-ins meet `is`": ("tracing/probes.py",
        "if watch.inspects and", "if False and", CODE),
    "tracer: kept stand-ins stay so": ("tracing/leaks.py",
        "for each in kept]:", "for each in []]:", "tracing/test_leaks.py"),
    "time: round truncates": ("tracing/at_once.py",
        "np.rint", "np.trunc", "tracing/test_time.py"),
    "time: Python's numbers act as NumPy's": ("tracing/at_once.py",
        " if by_numpy else None", "", "tracing/test_time.py"),
    "time: int is replaced wherever it is named": ("tracing/copies.py",
        " and only_calls(code, name)", "", "tracing/test_time.py"),
    "helpers: a change to a copy is lost": ("tracing/copies.py",
        "for name in changed}", "for name in ()}", "tracing/test_helpers.py"),
    "rounding: a whole part takes our exp": ("tracing/rounding.py",
        "ops.WHERE else node.args", "ops.WHERE else ()", "tracing/test_rounding.py"),
    "history: a look at its lists misses the block": ("filters/history.py",
        "hist.unpack()\n        return", "return", "filters/test_history.py"),
    "own law: every gap is ignored": ("reading/calls/observations.py",
        "within(np.isfinite(value).astype(float), 0.0, 0.0)", "0.0", OWN),
    "own law: the data come tidied": ("reading/calls/observations.py",
        " or data.given is not None", "", OWN),
    "own law: a shared draw is made for each": ("reading/laws/own_draws.py",
        "key=len, default=())", "key=len, default=()) or (self._n,)", OWN),
    "parts: a change goes unseen": ("tracing/reach.py",
        "not (same and old_bytes == new_bytes)", "not same", PARTS),
    "parts: earlier weights count twice": ("filters/parts.py",
        "smc.reset_weights()", "pass", PARTS),
    "noise: single precision is always trusted": ("base/narrow.py",
        "gap[i] > MARGIN", "gap[i] > 0", "base/test_variates.py"),
    "lag: the horizon is a step short": ("smoothers/modes/horizons.py",
        "T - 1 - min(lag, T) - np", "T - min(lag, T) - np", LAG),
    "lag: the genealogy stops at a stretch's end": ("smoothers/modes/horizons.py",
        "if end < t + lag < T:", "if False:", LAG),
    "lag: gaps count": ("smoothers/modes/horizons.py",
        "np.cumsum(observed)[:, None]", "np.arange(len(observed))[:, None]", LADDER),
    "lag: it has no bias": ("results/lags.py",
        "np.cumsum(squares[::-1])[::-1]", "0 * squares", LADDER),
    "lag: runs share no bias": ("results/lags.py",
        "shared[chosen] * shift", "0 * shift", LADDER),
    "lag: a sample keeps its mixture's weights": ("analyses/series/lagging.py",
        "W[t, k, last] / mixture[last]", "1.0", LADDER),
    "template: a guard is not kept": ("tracing/tape.py",
        "        if a.free:", "        if False:", "tracing/test_templates.py"),
    "template: special numbers may change": ("tracing/recipe.py",
        "if mark(values[node]) != mark(entry):", "if False:", CODE),
    "template: any code will do": ("tracing/journal.py",
        " or steps[k].form != self.form", "", CODE),
    "template: no lag": ("tracing/recipe.py",
        "sources.times - self.lag", "sources.times", "tracing/test_templates.py"),
    "panel: no resampling between units": ("filters/passes.py",
        "len(ESSmin)]] = np.inf", "len(ESSmin)]] = 0", "test_panels.py"),
    "fit: any curvature passes": ("analyses/mle/check.py",
        "_LEAST, _MOST = 0.5, 2.0", "_LEAST, _MOST = 0.0, 9.0", FIT),
    "fit: a chance is no share of the rest": ("analyses/parameters/matrices.py",
        "row / np.cumsum(row[::-1])[::-1]", "row", "analyses/mle/test_matrices.py"),
    "evidence: what is out of bounds is not counted": ("analyses/mcmc/evidence.py",
        "logsumexp(logs) - np.log(n)", "logsumexp(logs) - np.log(len(logs))",
        "analyses/mcmc/test_evidence.py"),
    "fit: a replay has noise of its own": ("filters/replay.py",
        "key = record.keys[t]\n", "key = record.keys[t] + np.uint64(leads)\n", LARGE),
    "fit: a replay forgets its ancestors": ("analyses/mle/gradients.py",
        "old[first.A[t, i]]", "old[i]", LARGE),
    "fit: a lost filter counts": ("analyses/mle/gradients.py",
        "< -_LOST", "< -np.inf", LARGE),
    "profile: noise does not widen it": ("analyses/mle/mcap.py",
        "(z**2 + variances.max()) / 2", "z**2 / 2", PROFILE),
    "update: a late row is only stored": ("filters/smc.py",
        "go_back(self, first, undo)", "go_back(self, self.t, undo)", UPDATE),
    "update: a collector keeps its later sums": ("smoothers/modes/online.py",
        "cut(self._sums, steps, undo)", "cut(self._sums, 0, undo)", UPDATE),
    "clock: rows move under any model": ("reading/facts/placing.py",
        "if (rows != rows[0]).any():", "if False:", "reading/test_clocks.py"),
    "clock: no hour is ever closed": ("reading/data/calendar.py",
        "return bool(_closed(slots, cycle, is_night & is_shown).any())", "return False",
        "filters/test_pieces.py"),
    "update: a late row moves no input": ("reading/data/feed.py",
        "        column.open(between, undo)\n", "", "filters/test_pieces.py"),
    "update: an error undoes nothing": ("filters/updating.py",
        "        yield undo\n", "        yield ExitStack()\n", UPDATE),
    "live fit: a rash step stands": ("analyses/mle/online.py",
        "not smc.logLt > loglik + _RASH", "True", LIVE + "::" + EXPLOSIVE),
    "live fit: an outlier counts in full": ("analyses/mle/recursion.py",
        "shares / self.excess(shares)[:, None]", "shares", LIVE + "::" + OUTLIER),
    "residuals: counts are not randomised": ("reading/laws/tails.py",
        "u * chances + (1 - u) * _sides", "chances + 0 * _sides", CHECKS),
    "noise: the expansion is always trusted": ("base/variates.py",
        "value) > error", "value) > 0", "base/test_variates.py"),
    "noise: no determinant": ("filters/lookahead/by_noise.py",
        "log_ratio + self.log_det[s]", "log_ratio", NOISE),
    "noise: Student draws have no weight": ("filters/lookahead/by_noise.py",
        "sum(noise.log_weights, ", "sum([], ", NOISE),
    "noise: sub-steps share a key": ("filters/passes.py",
        "key + j", "key", "models/test_simulator.py"),
    "guides: the plain move is left out of the mixture": ("filters/lookahead/guides.py",
        "n), np.stack([logs[0], ", "n), np.stack([logs[0] - 9, ", GUIDES),
    "guides: an outcome that is insisted on has no weight": ("reading/calls/noises.py",
        "-np.log(np.maximum(chance, TINY))", "0.0", GUIDES),
    "guides: the likelier mode starves the others": ("filters/lookahead/balance.py",
        "of_plain - log_mass - math", "0.0 - math", GUIDES),
    "guides: no scouts": ("filters/lookahead/search.py",
        "if run.alive >=", "if -1 >=", GUIDES),
    "linear part: a bend is overlooked": ("tracing/slopes.py",
        "ops.DIVIDE: (0,),", "ops.DIVIDE: (0, 1),", BANK),
    "linear part: the last outcome always wins": ("filters/collapsed/passes.py",
        "* both < new", "* new < new", BANK),
    "linear part: paths ignore y's use of xp": ("smoothers/densities/collapsed.py",
        "    if not b.sees_past:", "    if b.d:", BANK),
    "kalman: the past has no noise of its own": ("filters/kalman.py",
        " + normals @ rest[t].T", "", "filters/test_kalman.py"),
    "sampler: an independent move has no ratio": ("analyses/mcmc/pmmh.py",
        "log_prior, there - back", "log_prior, 0.0", MOVES),
    "sampler: proposals come in order": ("analyses/mcmc/proposal.py",
        "np.random.permutation(", "(", MOVES),
    "sampler: a scale has no Jacobian": ("analyses/mcmc/proposal.py",
        " + s.log_slope(u) for", " for", MOVES),
    "sampler: a walk on a scale has no Jacobian": ("analyses/mcmc/proposal.py",
        "log_ratio + float(", "log_ratio + 0 * float(", MOVES),
    "sampler: a walk has no ratio": ("analyses/mcmc/mixture.py",
        "new, there[k] - log_chances(new)[k]", "new, 0.0", MOVES),
    "sampler: normal draws": ("analyses/mcmc/mixture.py",
        "z *= np.sqrt(", "np.sqrt(", MOVES),
    "sampler: the ratio is inverted": ("analyses/mcmc/pmmh.py",
        "self.value + log_ratio", "self.value - log_ratio", MOVES),
    "sampler: the prior counts twice": ("analyses/mcmc/pmmh.py",
        " + part - second", " - second", MOVES),
}
# fmt: on


def survives(name):
    source, right, wrong, tests = MUTANTS[name]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for part in "particles_backward", "tests", "benchmarks":
            shutil.copytree(ROOT / part, copy / part, ignore=NO_CACHES)
        shutil.copy(ROOT / "pyproject.toml", copy)
        file = copy / "particles_backward" / source
        text = file.read_text()
        assert text.count(right) == 1, f"{source} has changed: update this mutant"
        file.write_text(text.replace(right, wrong))
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=line", f"tests/{tests}"]
        result = subprocess.run(command, cwd=copy, capture_output=True, text=True)
    # A mutant that does not even compile would prove nothing.
    assert result.returncode in (0, 1) and "TypingError" not in result.stdout, result
    print("caught  " if result.returncode else "SURVIVED", name, flush=True)
    return result.returncode == 0


def main():
    chosen = [n for n in MUTANTS if any(word in n for word in sys.argv[1:] or [""])]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        sys.exit(sum(pool.map(survives, chosen)))


if __name__ == "__main__":
    main()
