"""A table as people save it gives the rows of a clean one, or an error with a cure."""

import io

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from tests.calendars import (
    DAYS,
    GRIDS,
    HOURS,
    MONTHS,
    OFFICE,
    PARIS,
    UNEVEN,
    WEEKS,
    WORKDAYS,
    by_the_wall,
)
from tests.tools import poor_on_purpose, run
from tests.zoo import AR, OU, Lagged, Y


def series(index):
    return pd.Series(np.sin(np.arange(len(index))), index, name="y")


def read(data, model=None):
    fk = pb.Bootstrap(model or AR(), data)
    return pd.Series(fk.data, fk.time_index)


def assert_reads(data, clean):
    found = read(data)
    np.testing.assert_allclose(found, clean, rtol=1e-12)
    assert list(found.index) == list(clean.index)


def ahead(data, horizon):
    pf = run(pb.Bootstrap(AR(), data), 300, pb.SMC, store_history=False)
    return list(pb.forecast(pf, horizon, 2).time_index)


@pytest.mark.parametrize("name", GRIDS | WEEKS)
def test_a_calendar_is_kept_in_any_order_and_carries_on(name):
    y = series((GRIDS | WEEKS)[name])
    for table in y, y[::-1], y.sample(frac=1):
        assert_reads(table, y)
    assert ahead(y.iloc[:-12], 12) == list(y.index[-12:])
    read(y, OU())  # one dt serves


@pytest.mark.parametrize("name", GRIDS)
def test_rows_that_are_left_out_are_gaps(name):
    y = series(GRIDS[name])
    is_kept = np.random.rand(len(y)) < 0.7
    is_kept[20:33], is_kept[[0, 1, -1]] = False, True
    found = read(y[is_kept].sample(frac=1))
    np.testing.assert_array_equal(found, y.where(is_kept))
    assert list(found.index) == list(y.index)


@pytest.mark.parametrize("hole", range(1, 13))
def test_a_hole_anywhere_among_third_fridays(hole):
    y = series(GRIDS["third Fridays"])
    for start in range(1, len(y) - hole):
        assert len(read(y.drop(y.index[start : start + hole]))) == len(y)


@pytest.mark.parametrize("name", UNEVEN)
def test_uneven_times_are_steps_but_not_of_one_dt(name):
    y = series(UNEVEN[name])
    assert_reads(y[::-1], y)
    with pytest.raises(ValueError, match=r"uneven.*one dt.*dt=np\.diff"):
        read(y, OU())
    assert len(read(y, OU(dt=np.ones(59)))) == 60


def test_a_few_uneven_times_make_no_grid_by_chance():
    for _ in range(100):
        y = series(np.cumsum(np.random.exponential(size=5)))
        assert_reads(y, y)


def test_months_among_rows_of_other_dates():
    index = MONTHS.union(DAYS[::37])
    assert len(read(series(index))) == len(index)


def test_a_model_that_is_told_the_gaps_gets_no_further_rows():
    days = pd.Index(np.delete(np.arange(20), 7), name="day")
    assert len(read(series(days))) == 20
    assert len(read(series(days), OU(dt=np.diff(days)))) == 19


def test_times_that_are_a_little_off_their_grid():
    late = pd.to_timedelta(np.random.uniform(0, 60, 50), "s")
    years = np.round(2000 + np.arange(50) / 12, 2)
    weeks = DAYS[4::7][:47] - pd.to_timedelta(1 * (np.arange(47) % 13 == 5), "D")
    for index in HOURS[:50] + late, years, weeks:
        y = series(index)
        kept = y.drop(y.index[[3, *range(20, 24)]])
        np.testing.assert_array_equal(read(kept), kept.reindex(y.index))


def test_whole_numbers_with_no_name_are_row_numbers():
    y = series([5, 3, 3, 9, 20])
    assert_reads(y, y)


@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2025-01-06", periods=8),
        pd.date_range("2025-01-06 15:00", periods=8, freq="bh"),
        pd.date_range("2025", periods=8, freq="SMS"),
        pd.date_range("2025", periods=8, freq="QS"),
        pd.period_range("2025", periods=8, freq="M"),
    ],
)
def test_one_row_with_a_freq_shows_its_calendar(index):
    assert ahead(series(index[:1]), 7) == list(index[1:])


def test_one_night_or_one_weekend_shows_that_they_are_closed():
    for index in OFFICE[:9], WORKDAYS[:6], OFFICE[3:20]:
        assert len(read(series(index))) == len(index)
    assert len(read(series(HOURS[:30].delete([10, 11])))) == 30


def test_a_stray_row_does_not_open_the_night():
    index = OFFICE.union(HOURS[[22, 75, 130]])
    assert len(read(series(index))) == len(index)


SALES = series(MONTHS[:36])
HOLED = SALES.drop(MONTHS[10:22])
DAILY = series(DAYS[5:100])


def as_text(y, form):
    return y.set_axis(y.index.strftime(form))


def saved(y):
    return pd.read_csv(io.StringIO(y.to_csv()), index_col=0)


@pytest.mark.parametrize(
    "form",
    ["%Y-%m", "%B %Y", "%b-%Y", "%m/%Y", "%d %b %Y", "%Y/%m/%d", "%Y%m", "%Y%m%d"],
)
def test_months_as_text(form):
    text = as_text(HOLED, form)[::-1].rename_axis("month")
    for table in text, saved(text):
        assert_reads(table, HOLED.asfreq("MS"))


@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", " %b %d, %Y ", "%m/%d/%Y %I:%M %p", "%Y%m%d"],
)
def test_days_as_text(form):
    assert_reads(
        as_text(DAILY.drop(DAYS[20:25]), form)[::-1],
        DAILY.mask(DAILY.index.isin(DAYS[20:25])),
    )


def test_quarters_and_years_as_text():
    y = series(pd.period_range("2020Q1", periods=9, freq="Q"))
    assert_reads(
        saved(y.drop(y.index[3])), y.mask(y.index == y.index[3]).to_timestamp()
    )
    found = read(series(["2003", "2000", "2001"]))
    assert list(found.index) == [2000, 2001, 2002, 2003]


@pytest.mark.parametrize(
    "kind", ["timestamp[s][pyarrow]", "date32[pyarrow]", "category", object]
)
def test_other_types_of_dates(kind):
    y = HOLED.set_axis(HOLED.index.astype(kind))
    assert_reads(y, HOLED.asfreq("MS"))
    pf = run(pb.Bootstrap(AR(), y[:20]), smc=pb.SMC)
    pf.update(y[20:])
    assert list(pb.smooth(pf).plot().lines[0].get_xdata()) == list(MONTHS[:36])


def test_arrow_types_throughout():
    text = HOLED.rename_axis("month").to_csv()
    table = pd.read_csv(io.StringIO(text), index_col=0, dtype_backend="pyarrow")
    assert_reads(table, HOLED.asfreq("MS"))
    years = pd.Index([2003, 2000, 2001], dtype="int64[pyarrow]", name="year")
    assert len(read(series(years))) == 4


@pytest.mark.parametrize(
    "levels",
    [
        lambda i: {"year": i.year, "month": i.month},
        lambda i: {"Month": i.strftime("%B"), "Year": i.year},
        lambda i: {"shop": ["a"] * len(i), "year": i.year, "month": i.month},
        lambda i: {"shop": ["a"] * len(i), "date": i},
    ],
)
def test_levels(levels):
    index = pd.MultiIndex.from_frame(pd.DataFrame(levels(HOLED.index)))
    assert_reads(HOLED.set_axis(index)[::-1], HOLED.asfreq("MS"))


def test_levels_from_groupby():
    year, month = HOLED.index.year, HOLED.index.month
    assert_reads(HOLED.groupby([year, month]).sum(), HOLED.asfreq("MS"))
    quarterly = HOLED.groupby(
        [year.rename("year"), HOLED.index.quarter.rename("quarter")]
    )
    assert_reads(quarterly.first(), HOLED.resample("QS").first())


@pytest.mark.parametrize(
    "index",
    [DAYS.tz_localize(PARIS), MONTHS.tz_localize(PARIS), by_the_wall("2h", 200)],
)
def test_mixed_offsets(index):
    y = series(index)
    holed = y.drop(index[[4, 5, 45]])
    for table in (
        saved(holed),
        holed.set_axis(pd.Index(list(map(str, holed.index))).map(pd.Timestamp)),
    ):
        found = read(table)
        np.testing.assert_allclose(found, holed.reindex(index))
        assert list(found.dropna().index) == list(holed.index)


def test_empty_rows():
    text = "month,y\n,\n" + HOLED.to_csv(header=False) + ",\n,\nSource: our own,\n"
    assert_reads(pd.read_csv(io.StringIO(text), index_col=0), HOLED.asfreq("MS"))
    ended = io.StringIO(HOLED.to_csv().replace("\n", ",\n"))
    assert_reads(pd.read_csv(ended, index_col=0), HOLED.asfreq("MS"))
    years = pd.read_csv(io.StringIO("year,y\n2000,1\n,\n2001,2\n,\n"), index_col=0)
    assert ahead(years, 1) == [2002]


LEVELS = pd.MultiIndex.from_product([list("ab"), range(6)], names=["unit", "t"])


@pytest.mark.parametrize(
    ("index", "says"),
    [
        (DAYS[[0, 1, 2, 1]], r"Rows 1 and 3 repeat the time 2024-01-02.*pb\.Panel"),
        (LEVELS, r"levels \['unit', 't'\].*pb\.Panel"),
        (DAYS[:9].strftime("%d/%m/%Y"), r"row 1 \('02/01/2024'\).*dayfirst=True"),
        (MONTHS.strftime("%d/%m/%Y"), "could be swapped"),
        (DAYS.strftime("%d/%m/%y"), r"Row 0 \('01/01/24'\).*two digits"),
        (["2024-01-01", "2024-01-02", "3 Jan 2024"], r"Row 2.*as the others"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], "Row 2"),
        (["2024-01-01 00:00Z", "2024-01-02 00:00"], "Row 1"),
        (["north", "south"], r"Row 0 \('north'\).*to_numpy"),
        (WORKDAYS.delete(slice(20, 42)), "hole from 2024-01-26 to 2024-02-28"),
        (WORKDAYS[np.arange(len(WORKDAYS)) % 7 > 1], "too many for holidays"),
        (
            DAYS[:9].append(pd.to_datetime(["2204-01-10"])),
            "before 2204-01-10.*wrong date",
        ),
        (pd.Index([202351, 202352, 202401, 202402], name="week"), "202352 to 202401"),
        (pd.Index([2023.3, 2023.4, 2024.1, 2024.2]), "spell a year"),
    ],
)
def test_what_is_ambiguous_is_refused(index, says):
    with pytest.raises(ValueError, match=says):
        read(series(index))


def test_the_cures_work():
    y = series(WORKDAYS).drop(WORKDAYS[20:42])
    assert_reads(y.asfreq("B"), y.reindex(WORKDAYS))
    text = as_text(series(DAYS[:9]), "%d/%m/%Y")
    text.index = pd.to_datetime(text.index, dayfirst=True)
    assert_reads(text, series(DAYS[:9]))
    y = series(UNEVEN["uneven dates"])
    read(y, OU(dt=np.diff(y.index.values) / np.timedelta64(1, "D")))


# Which models let rows move.

SHORT = pd.Series(Y, DAYS[:6]).drop(DAYS[3])
CLEAN = SHORT.asfreq("D")
PUSH = np.zeros(5)


def passing_t(law):
    return AR(PX=lambda t, xp: law(t, xp))


class FirstApart(AR):
    def PY(self, t, xp, x):
        return dists.Normal(x if t == 0 else x - xp)


class Counted(pb.Simulator):
    counters, PX0, PY = (0,), AR.PX0, AR.PY

    def advance(self, t, x, h, rng):
        return self.step(t, x) + rng.normal()

    def step(self, t, x):
        return x + (PUSH[int(t)] if self.is_pushed else 0)


@pytest.mark.parametrize(
    "model",
    [
        OU(),
        ssms.StochVol(),
        ssms.StochVolLeverage(),
        FirstApart(),
        Counted(is_pushed=False),
        passing_t(lambda t, xp: dists.Normal(xp)),
    ],
)
def test_models_that_are_the_same_at_all_times(model):
    np.testing.assert_array_equal(read(SHORT[::-1], model), CLEAN)


@pytest.mark.parametrize(
    "model",
    [
        Lagged(),
        Counted(is_pushed=True),
        passing_t(lambda t, xp: dists.Normal(xp + PUSH[t])),
        passing_t(lambda t, xp: dists.Normal(xp + (t == 2))),
        passing_t(lambda t, xp: dists.Normal(xp + {3: 1.0}.get(t, 0.0))),
        passing_t(lambda t, xp: dists.Normal(xp + (t if (xp > 50).any() else 0))),
    ],
)
@pytest.mark.parametrize(
    ("data", "says"),
    [
        (SHORT, "leave out 2024-01-04.*asfreq"),
        (CLEAN[:5][::-1], r"row 4 \(2024-01-01\) is out of order.*sort_index"),
        (CLEAN[:5].set_axis([*DAYS[:3], pd.NaT, DAYS[3]]), "row 3 is empty"),
    ],
)
def test_a_models_own_arrays_never_slip(model, data, says):
    with pytest.raises(ValueError, match=says):
        read(data, model)


def test_empty_rows_at_the_end_move_nothing():
    padded = pd.concat([CLEAN, pd.Series(np.nan, [pd.NaT])])
    np.testing.assert_array_equal(read(padded, Lagged()), CLEAN)


def test_a_start_of_zero_hides_no_use_of_t():
    def make(b):
        return passing_t(lambda t, xp: dists.Normal(xp + b * np.minimum(t, 2)))

    with pytest.raises(ValueError, match="would slip"):
        pb.fit(make, {"b": 0.0}, SHORT)
    with pytest.raises(ValueError, match="would slip"):
        pb.em(lambda theta: make(theta[0]), [0.0], SHORT, 50)


def test_the_users_functions_never_slip():
    y, data = Y[::-1], pd.Series(Y, DAYS[:6])[::-1]
    paths = pb.smooth_series(AR(), data, 100, None)

    def squares(t, xp, x):
        return (y[t] - x) ** 2

    for job in (
        lambda: run(pb.Bootstrap(AR(), data), collect=[pb.IMHP(add_func=squares)]),
        lambda: paths.additive(squares),
        lambda: paths.apply(lambda t, x: y[t] - x),
        lambda: pb.em(
            lambda theta: AR(), [0.5], data, m_step=lambda p: [y @ p.means()]
        ),
    ):
        with pytest.raises(ValueError, match=r"reads y, whose 6 rows.*sort_index"):
            job()
    assert paths.apply(lambda t, x: x + t).time_index.equals(DAYS[:6])


class Gibbs(pb.ParticleGibbs):
    def update_theta(self, theta, x):
        theta["rho"] = np.tanh(np.nanmean(self.data * np.array(x)))
        return theta


def gibbs(y):
    prior = dists.StructDist({"rho": dists.Beta()})
    sampler = Gibbs(ssm_cls=AR, prior=prior, data=y, niter=5)
    sampler.run()
    return sampler.chain.theta["rho"], pb.forecast(sampler, 1, 10).time_index


def smoothed(kind, smc=pb.SMC):
    return lambda y: pb.smooth(run(kind(AR(), y), 50, smc)).to_pandas()


def sampled(y):
    post = pb.sample_posterior(AR, {"rho": dists.Beta()}, y, 5, 1)
    return post.paths.to_pandas()


CALLS = {
    "Bootstrap": smoothed(pb.Bootstrap),
    "GuidedPF": smoothed(pb.GuidedPF),
    "CoupledBootstrap": smoothed(pb.CoupledBootstrap),
    "CoupledSMC": smoothed(pb.Bootstrap, pb.CoupledSMC),
    "Lookahead": smoothed(pb.Lookahead),
    "series": lambda y: pb.smooth_series(AR(), y, 100).to_pandas(),
    "residuals": lambda y: pb.residuals(pb.smooth_series(AR(), y, 100)).to_pandas(),
    "forecast": lambda y: pb.forecast(pb.fit(AR, {"rho": 0.5}, y), 2, 50).to_pandas(),
    "panel": lambda y: pb.fit(AR, {"rho": 0.5}, pb.Panel({"a": y})).to_pandas(),
    "online": lambda y: pb.fit_online(AR, {"rho": 0.5}, y, N=50).to_pandas(),
    "em": lambda y: pb.em(lambda v: AR(rho=v[0]), [0.5], y, 50, max_iter=2).iterates,
    "posterior": sampled,
    "Gibbs": gibbs,
}


@poor_on_purpose
@pytest.mark.parametrize("name", CALLS)
def test_every_call_keeps_the_one_clock(name):
    def call(y):
        np.random.seed(1)
        return CALLS[name](y)

    clean, found = call(CLEAN), call(as_text(SHORT, "%d %b %Y")[::-1])
    if isinstance(clean, pd.DataFrame):
        assert list(found.index) == list(clean.index)
        found, clean = found.to_numpy(float), clean.to_numpy(float)
    if name == "Gibbs":
        found, clean = ([*each[0], *each[1]] for each in (found, clean))
    np.testing.assert_equal(found, clean)
