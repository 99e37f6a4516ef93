"""`pf.update`: new rows, late rows and inputs."""

import pickle

import numpy as np
import pandas as pd
import particles
import pytest
from particles import collectors
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from particles_backward.tracing import recording
from tests.tools import COLLECTORS, poor_on_purpose, product, run, state
from tests.zoo import AR, OU, Lagged, Y

LONG = np.resize(Y, 60) * np.linspace(1, 1.5, 60)
DAYS = pd.date_range("2025-01-01", periods=60, name="day")
DATED = pd.Series(LONG, DAYS)


def start(data, model=None, N=100, **options):
    return run(pb.Bootstrap(model or AR(), data), N, pb.SMC, **options)


def figures(pf):
    """Return all that a user can see of a filter."""
    lists = [each.summary for each in pf.summaries._collectors]
    stored = [*pf.hist.X, *(w.lw for w in pf.hist.wgts)] if pf.hist else []
    parts = [pf.t, pf.logLt, pf.X, pf.W, pf.fk.data, *lists, *stored]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("kind", [pb.Bootstrap, pb.GuidedPF, pb.CoupledBootstrap])
@pytest.mark.parametrize("kept", [False, 3, True])
@pytest.mark.parametrize("size", [1, 7, 29])
def test_rows_in_any_batches_give_the_run_of_the_whole(kind, kept, size):
    def make(data):
        np.random.seed(1)
        collect = [pb.IMHP(add_func=product, rng=1)]
        return run(
            kind(Lagged(), data), 100, pb.SMC, store_history=kept, collect=collect
        )

    whole, pf = figures(make(LONG)), make(LONG[:2])
    for t in range(2, 60, size):
        pf.update(LONG[t : t + size])
    assert figures(pf) == pytest.approx(whole)


@pytest.mark.parametrize("collector", COLLECTORS)
@pytest.mark.parametrize(("kept", "late"), [(True, 0), (True, 20), (40, 20), (1, 59)])
def test_a_late_row_gives_the_run_that_had_it_in_time(collector, kept, late):
    """Both draw the same numbers from the late row's time on."""

    def make(data):
        np.random.seed(1)
        collect = [collector(add_func=product, name="sums", forget=0.9)]
        return start(data, store_history=kept, collect=collect)

    pf = make(DATED.mask(DAYS[late] == DAYS))
    before = list(pf.summaries.sums[:late])
    np.random.seed(2)
    pf.update(DATED[late : late + 1])
    assert pf.summaries.sums[:late] == before
    assert len(pf.summaries.sums.diagnostics.evaluations) == 60

    twin = make(DATED[: late or 1])
    np.random.seed(2)
    if late:
        twin.update(DATED[late:])
    else:
        twin = start(DATED, collect=[twin.summaries._collectors[3]])
    assert pf.logLt == pytest.approx(twin.logLt)
    assert pytest.approx(twin.X) == pf.X


@pytest.mark.parametrize("kept", [True, 12])
@pytest.mark.parametrize(
    ("smc", "collector", "model"),
    [
        (pb.SMC, pb.IMHP, Lagged()),
        (pb.CoupledSMC, pb.ITRC, OU(nsteps=2)),
        (
            lambda **options: pb.CoupledSMC(scheme="itr", **options),
            pb.ITR,
            OU(nsteps=2),
        ),
    ],
)
def test_late_rows_against_kalman(smc, collector, model, kept):
    wrong, collect = DATED[:40].copy(), [collector(add_func=state, name="sums")]
    wrong.iloc[[28, 35]] = -2.0, np.nan
    fk, collect = pb.Bootstrap(model, wrong), [*collect, collectors.Moments()]
    pf = run(fk, 20_000, smc, store_history=kept, collect=collect)
    pf.update(DATED.iloc[[42, 28]])
    pf.update(DATED[35:45])
    mean, _, loglik = model.posterior(LONG[:45])
    assert pf.logLt == pytest.approx(loglik, abs=0.15)
    assert pf.summaries.sums[-1] == pytest.approx(mean.sum(), abs=0.3)
    assert pb.smooth(pf).means()[-12:] == pytest.approx(mean[-12:, 0], abs=0.06)
    assert len(pf.summaries.moments) == len(pf.summaries.logLts) == 45
    assert pf.summaries.sums.time_index.equals(DAYS[:45])


def test_a_row_that_is_older_than_the_kept_sums(monkeypatch):
    monkeypatch.setattr("particles_backward.smoothers.modes.online._LATE", 2)
    pf = start(
        DATED.mask(DAYS[50] == DAYS), N=20_000, collect=[pb.IMHP(add_func=state)]
    )
    pf.update(DATED[50:51])
    assert pf.summaries.imhp[-1] == pytest.approx(
        AR().posterior(LONG)[0].sum(), abs=0.3
    )


def test_no_new_start_under_a_changed_model(monkeypatch):
    monkeypatch.setattr("particles_backward.smoothers.modes.online._LATE", 2)
    pf = start(DATED[:5], collect=[pb.IMHP(add_func=state)])
    pf.fk.ssm.noise = 2.0
    pf.update(DATED[5:15])
    with pytest.raises(ValueError, match=r"start again.*model has been changed"):
        pf.update(DATED[7:8] + 1)


@pytest.mark.parametrize(
    "index",
    [
        DAYS[:9],
        pd.DatetimeIndex(list(DAYS[:9])),
        pd.date_range("2025-03-29 21:00", periods=9, freq="h", tz="Europe/Paris"),
        pd.date_range("2025", periods=9, freq="MS"),
        pd.period_range("2025", periods=9, freq="Q"),
        pd.Index(range(1990, 2035, 5), name="year"),
        pd.Index([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]),
        pd.Index(1.7e9 + np.arange(9.0)),
        pd.RangeIndex(9, name="day"),
    ],
)
def test_skipped_dates_become_gaps(index):
    y = pd.Series(LONG[:9], index)
    pf = start(y.iloc[:4])
    pf.update(y.iloc[[7, 5]])
    pf.update(LONG[8])
    assert np.isnan(pf.fk.data).nonzero()[0].tolist() == [4, 6]
    pf.update(y.iloc[[4, 6]])
    assert pf.fk.data.tolist() == y.tolist()
    is_float = index.dtype.kind == "f"
    assert list(pf.fk.time_index) == (pytest.approx(index) if is_float else list(index))


def test_dates_as_text_and_times_for_data_with_no_index():
    pf = start(pd.Series([1.0, 2.0], ["2025-01-01", "2025-01-02"]))
    pf.update(pd.Series({"2025-01-04": 0.5}))
    assert pf.fk.time_index.equals(DAYS[:4])
    pf = start([1, 2])
    pf.update(pd.Series({3: 1, 0: 0}).rename_axis("t"))
    pf.update([])
    pf.update(None)
    np.testing.assert_equal(pf.fk.data, [0, 2, np.nan, 1, np.nan])


class Pair(AR):
    def PY(self, t, xp, x):
        return dists.IndepProd(dists.Normal(x), dists.Normal(-x, 2.0))


def test_rows_of_a_table():
    table = pd.DataFrame({"a": LONG, "b": -LONG}, DAYS)
    pf = start(table[:2], Pair())
    pf.update(table.iloc[2])
    pf.update(table.iloc[3:5, ::-1])
    pf.update(pd.Series({"b": -LONG[5], "a": LONG[5]}))
    pf.update(table.to_numpy()[6])
    pf.update(table[7:9].reset_index(drop=True))
    pf.update(table[:10])
    assert pf.fk.data.tolist() == table[:10].to_numpy().tolist()


def test_rows_as_simulate_gives_them():
    y = AR().simulate(6)[1]
    pf = start(y[:2])
    pf.update(y[2])
    pf.update(y[3:])
    assert pf.fk.data.tolist() == np.ravel(y).tolist()


class Dosed(AR):
    """Its state is the sum of the doses, each of which is read `ahead` of its time."""

    ahead = 0

    def PX0(self):
        return dists.Normal(0.0, 1e-3)

    def PX(self, t, xp):
        return dists.Normal(xp + self.dose[t + self.ahead], 1e-3)

    def PY(self, t, xp, x):
        return dists.Normal(x, 1000.0)


def test_inputs_grow_with_the_rows_and_may_be_corrected():
    dose = pd.Series(np.arange(60.0), DAYS)
    own = dose[:3].to_numpy(copy=True)
    pf = start(DATED[:3], Dosed(dose=own), store_history=50)
    pf.update(LONG[3], {"dose": 3})
    pf.update(DATED[5:6], {"dose": [4, 5]})
    pf.update(DATED[6:50], dose[6:55][::-1].to_frame("dose"))
    assert pb.smooth(pf).means() == pytest.approx(dose[:50].cumsum(), abs=0.01)
    dose.iloc[2] = 100.0
    pf.update([], {"dose": dose[2:3]})
    assert pb.smooth(pf).means() == pytest.approx(dose[:50].cumsum(), abs=0.01)
    assert own.tolist() == [0, 1, 2]


@pytest.mark.parametrize("rows", [[7, 6, 5], [6, 5, 7, 2]])
def test_inputs_with_no_labels_stay_beside_rows_that_are_out_of_order(rows):
    pf = start(DATED[:5], Dosed(dose=np.arange(5.0)))
    pf.update(DATED.iloc[rows], {"dose": rows})
    assert pf.fk.ssm.dose.tolist() == list(range(8))
    assert pf.fk.data.tolist() == LONG[:8].tolist()


@pytest.mark.parametrize("counts", [[0], [0, 4, 4], [0, 1, 2, 1, 2, 2]])
def test_new_rows_that_pandas_numbered_from_zero(counts):
    pf = start([0, 1, None, 1])
    with pytest.raises(ValueError, match="numbered from 0"):
        pf.update(pd.Series(counts))
    pf.update(pd.Series([0, 1, None, 1, 0]))  # the whole table again
    np.testing.assert_equal(pf.fk.data, [0, 1, np.nan, 1, 0])


def test_a_corrected_input_that_is_read_early():
    pf = start(DATED[:5], Dosed(dose=np.ones(7), ahead=2))
    pf.update([], {"dose": pd.Series({DAYS[4]: 11.0})})
    assert pb.smooth(pf).means() == pytest.approx([0, 1, 12, 13, 14], abs=0.01)


class Rained(Dosed):
    def PX(self, t, xp):
        return dists.Normal(xp + self.dose[7 * t], 1e-3)


def test_an_input_with_a_finer_step():
    pf = start(DATED[:6], Rained(dose=np.ones(42)))
    with pytest.raises(ValueError, match="step of its own"):
        pf.update([], {"dose": DATED[4:5]})
    pf.update(DATED[6:7], {"dose": np.full(7, 3.0)})
    assert pb.smooth(pf).means() == pytest.approx([0, 1, 2, 3, 4, 5, 8], abs=0.01)


@pytest.mark.parametrize(("N", "T"), [(10_000, 10), (1000, 18)])
def test_a_collector_leaves_the_history_alone(N, T):
    """At these sizes the last compiled block has one step."""
    pf = start(LONG[:T], N=N, store_history=6, collect=[pb.IMHP(add_func=state)])
    before = pf.X.copy()
    pf.update(1.0)
    pf.update(2.0)
    assert pf.hist.X[-3].tolist() == before.tolist()


def test_uneven_times():
    y = pd.Series(Y, [0.0, 1.0, 2.0, 4.0, 4.3, 5.0])
    dt = np.diff(y.index)
    pf = start(y.iloc[:3], OU(dt=dt[:2], nsteps=3), 20_000)
    for t in range(3, 6):
        pf.update(y.iloc[t : t + 1], {"dt": dt[t - 1]})
    assert pf.logLt == pytest.approx(OU(dt=dt, nsteps=3).posterior(Y)[2], abs=0.05)


def test_a_month_that_is_left_out_of_a_rough_calendar():
    dates = pd.to_datetime(["2025-01-14", "2025-02-16", "2025-03-15", "2025-05-13"])
    pf = start(pd.Series(Y[:3], dates[:3]))
    pf.update(pd.Series(Y[3:4], dates[3:]))
    assert np.isnan(pf.fk.data).tolist() == [False, False, False, True, False]
    pf.update(pd.Series({pd.Timestamp("2025-04-12"): 1.0}))
    assert pf.fk.data[3] == 1 and pf.fk.time_index[3].day == 12
    with pytest.raises(ValueError, match="same step as their row of 2025-04-12"):
        pf.update(pd.Series({pd.Timestamp("2025-04-14"): 2.0}))


class Picky(Dosed):
    def PY(self, t, xp, x):
        return dists.Uniform(x - 1000, x + 1000)


@poor_on_purpose
@pytest.mark.parametrize("collect", [[], [pb.IMHP(add_func=state, rng=1)]])
@pytest.mark.parametrize(
    ("rows", "doses", "says"),
    [
        (DATED[5:6] + 1, None, "2025-01-06.*history of 5 steps.*keeps 4"),
        ([], pd.Series({DAYS[5]: 2.0}), "history of 5 steps"),
        (
            DATED[7:50].mask(DAYS[7:50] == DAYS[45], 1e4) + 1,
            DATED[10:50],
            "became zero",
        ),
        (DATED[7:14] + 1, None, "t=10"),
        (DATED[11:12], DATED[11:12], "no row for 2025-01-11"),
        (DATED[10:11], np.ones(11), "unclear where"),
        (DATED[10:11].shift(6, "h"), None, "no place for 2025-01-11 06"),
        (DATED[10:11].shift(10_000, "D"), None, "as a wrong date would"),
        (DATED.iloc[[10, 10]], None, "repeat the time 2025-01-11"),
        (DATED[10:11].tz_localize("UTC"), None, "same kind of index"),
        (DATED[:1].shift(-1, "D"), None, "before the first row"),
        (pd.Series([1.0, 1.0], [0, 2]), None, "Give the rows their times"),
        (np.ones((2, 2)), None, "one width"),
        (["n/a"], None, "not real numbers"),
        ([np.inf], None, "infinite"),
    ],
)
def test_a_bad_update_changes_nothing(rows, doses, says, collect):
    model = Picky(dose=np.ones(9))
    pf = start(DATED[:9], model, store_history=4, collect=collect)
    pf.update(DATED[9:10], {"dose": 1.0})
    before = figures(pf)
    with pytest.raises((ValueError, TypeError, IndexError), match=says):
        pf.update(rows, None if doses is None else {"dose": doses})
    assert figures(pf).tolist() == before.tolist() and len(model.dose) == 10
    pf.update(DATED[10:12], {"dose": [1, 1]})
    pf.update(DATED[8:9] + 1)
    assert pb.smooth(pf).means() == pytest.approx([8, 9, 10, 11], abs=0.01)
    assert not collect or pf.summaries.imhp[-1] == pytest.approx(66, abs=0.05)


def test_ctrl_c_changes_nothing():
    def terms(t, xp, x):
        if int(t) == 9:
            raise KeyboardInterrupt
        return x

    pf = start(Y, collect=[pb.IMHP(add_func=terms)])
    before = figures(pf)
    with pytest.raises(KeyboardInterrupt):
        pf.update(Y)
    assert figures(pf).tolist() == before.tolist()


def test_what_cannot_be_updated():
    late = DATED[3:4] + 1
    with pytest.raises(TypeError, match=r"pb\.Bootstrap"):
        run(ssms.Bootstrap(AR(), Y), smc=pb.SMC).update(0.0)
    with pytest.raises(ValueError, match="look-ahead"):
        run(pb.Lookahead(AR(), Y), smc=pb.SMC).update(0.0)
    with pytest.raises(ValueError, match="Fixed_lag_smooth cannot"):
        lag = collectors.Fixed_lag_smooth(phi=lambda X: X[0])
        start(DATED[:6], collect=[lag], store_history=4).update(late)
    with pytest.raises(ValueError, match="numbered from 0"):
        start(Y).update(pd.Series([1.0]))
    with pytest.raises(ValueError, match="no attribute 'u' with rows"):
        start(Y).update(0.0, {"u": [1.0]})
    pf = start(DATED[:6])
    pf.fk.ssm.rho = 0.1
    with pytest.raises(ValueError, match="model has been changed"):
        pf.update(late)
    other = run(pf.fk, smc=pb.SMC)
    pf.update(0.0)
    with pytest.raises(ValueError, match="added twice"):
        other.update(0.0)


def test_a_pickled_filter_goes_on_where_it_was():
    collect = [pb.IMHP(add_func=product, rng=1)]
    pf = start(DATED[:30], Dosed(dose=np.ones(30)), store_history=5, collect=collect)
    pf.update(DATED[31:32], {"dose": [1, 1]})
    both = [pf, pickle.loads(pickle.dumps(pf))]
    for each in both:
        np.random.seed(1)
        each.update(DATED.iloc[[27, 30, 32]] + 1, {"dose": DATED[32:33]})
    assert figures(both[0]).tolist() == figures(both[1]).tolist()


def test_updates_trace_nothing_anew(monkeypatch):
    collect = [pb.IMHP(add_func=product)]
    pf = start(LONG, Dosed(dose=LONG), store_history=5, collect=collect)
    monkeypatch.setattr(recording, "_record", lambda *args: pytest.fail("traced"))
    for size in 1, 1, 60, 3:
        pf.update(LONG[:size], {"dose": LONG[:size]})
        assert pf.obstacle is None
    assert pf.t == 125 and isinstance(pf, particles.SMC)
