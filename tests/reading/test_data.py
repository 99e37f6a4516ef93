import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from tests.tools import run, state
from tests.zoo import AR

DATES = pd.date_range("2020-01-01", periods=4)
WHOLE, GAPPY = np.array([1.0, 0, -1, 1]), np.array([1.0, np.nan, -1, 1])


def outcome(model, data, fk_class=pb.Bootstrap):
    np.random.seed(1)
    pf = run(fk_class(ssm=model, data=data), collect=[pb.IMHP(add_func=state)])
    return pf.logLt, pf.summaries.imhp, np.asarray(pb.smooth(pf))


def forms(y):
    """Yield the same numbers in each form that people have them in."""
    frame = pd.Series(y) if y.ndim == 1 else pd.DataFrame(y)
    yield from (y.tolist(), tuple(y), y.astype(np.float32), y.reshape(len(y), -1))
    yield from (list(y[:, None]), y[:, None], np.where(np.isnan(y), None, y).tolist())
    yield np.ma.array(np.nan_to_num(y, nan=99).astype(int), mask=np.isnan(y))
    yield list(np.ma.masked_invalid(y))
    yield from (frame, frame.set_axis(DATES), frame.set_axis([7, 8, 9, 10]))
    yield from (pd.DataFrame(frame), frame.astype("Int64"), frame.astype("Float32"))
    if not np.isnan(y).any():
        yield from (y.astype(int), y.astype(np.int8), frame.astype(int))


@pytest.mark.parametrize("fk_class", [pb.Bootstrap, pb.GuidedPF, pb.CoupledBootstrap])
@pytest.mark.parametrize(
    "y",
    [WHOLE, GAPPY, np.column_stack([WHOLE, -WHOLE]), np.column_stack([WHOLE, GAPPY])],
)
def test_every_form_gives_the_same_result(fk_class, y):
    model = AR() if y.ndim == 1 else pb.models.Guarniero()
    expected = outcome(model, y, fk_class)
    for data in forms(y):
        np.testing.assert_equal(outcome(model, data, fk_class), expected)


def test_results_carry_the_index():
    series = pd.Series(WHOLE, index=DATES)
    pf = run(pb.Bootstrap(ssm=AR(), data=series), collect=[pb.IMHP(add_func=state)])
    for result in pb.smooth(pf), pb.marginals(pf.hist), pf.summaries.imhp:
        assert result.time_index.equals(DATES)
        assert result.to_pandas().index.equals(DATES)
        assert result.diagnostics.to_pandas().index.equals(DATES)


def test_the_data_are_copied():
    y = WHOLE.copy()
    fk = pb.Bootstrap(ssm=AR(), data=y)
    y[0] = 5
    assert fk.data[0] == 1


@pytest.mark.parametrize(
    ("data", "says"),
    [
        ([], "empty"),
        (None, "empty"),
        (pd.DataFrame(), "empty"),
        (["1.0", "2.0"], "t=0 are not real numbers"),
        (pd.DataFrame({"y": [1.0], "site": ["a"]}), "column 'site'"),
        (pd.DataFrame({"day": DATES, "y": WHOLE}), "column 'day'"),
        ([1j], "not real numbers"),
        ([0.0, np.inf], "t=1 is infinite"),
        ([[1.0, 2.0], [1.0]], "t=1 have shape"),
        (np.zeros((3, 2, 2)), "shape"),
        (np.zeros((3, 2)), "width 2"),
        (np.zeros((3, 300)), "width 300"),
        (AR().simulate(5), "simulate"),
    ],
)
def test_refusals(data, says):
    with pytest.raises((TypeError, ValueError), match=says):
        outcome(AR(), data)


def test_one_column_for_a_vector_model():
    with pytest.raises(ValueError, match="width 1"):
        outcome(pb.models.Guarniero(), WHOLE)


FLAGS = np.array([True, False, True, True])


@pytest.mark.parametrize(
    "data",
    [
        *(FLAGS, FLAGS.tolist(), pd.Series(FLAGS), FLAGS.astype(np.int8)),
        *(
            WHOLE.astype(np.float32),
            WHOLE[:, None],
            [[1, 2]] * 4,
            [np.ones((1, 2))] * 4,
        ),
    ],
)
def test_a_users_law_gets_what_particles_would_give_it(data):
    seen = []

    class Noting(dists.ProbDist):
        def __init__(self, x):
            self.x = x

        def logpdf(self, y):
            seen.append((type(y), np.shape(y), np.asarray(y).dtype))
            return 0 * self.x

    def make(theta):
        return AR(rho=theta[0], PY=lambda t, xp, x: Noting(x))

    run(ssms.Bootstrap(ssm=make([0.5]), data=data))
    collect = [pb.IMHP(add_func=pb.score_function(make, [0.5], data))]
    run(pb.Bootstrap(ssm=make([0.5]), data=data), smc=pb.SMC, collect=collect)
    with pytest.warns(pb.SmoothingWarning, match="not converged"):
        pb.em(make, [0.5], data, N=50, max_iter=1)
    assert len(seen) > 20 and len(set(seen)) == 1


def test_a_law_that_was_written_for_tidy_rows():
    class Pair(dists.ProbDist):
        def __init__(self, x):
            self.x = x

        def logpdf(self, y):
            return -((y[0] - self.x) ** 2) - (y[1] - self.x) ** 2

    model, y = AR(PY=lambda t, xp, x: Pair(x)), np.column_stack([WHOLE, WHOLE / 2])
    np.testing.assert_equal(outcome(model, list(y[:, None])), outcome(model, y))


@pytest.mark.parametrize(
    ("data", "says"),
    [
        (pd.Series(["1.5", None, "n/a", "?"], DATES), r"row 2 \(2020-01-03.*'n/a'"),
        (pd.DataFrame({"a": WHOLE, "b": [1, "1,5", 2, 3]}), "'b'.*row 1 holds '1,5'"),
        (np.array([1, 2, "-"]), "row 2 holds '-'"),
        ([1.0, 2.0, "<5"], "t=2.*'<5'"),
        (pd.Series([1, 2, 4, 7], [*DATES[:3], pd.NaT]), r"Row 3 \(NaT.*totals row"),
        (pd.Series([1, 2, 4, 8], [*DATES[:3], "Total"]), r"Row 3 \('Total.*totals row"),
        (pd.Series([1, 2, 4, 7], ["2020", "2021", "2022", "All"]), "totals row"),
        (pd.Series([1, 2, 4, 5], [*DATES[:3], pd.NaT]), "Row 3.*no date"),
        (pd.Series([*range(10), 45]), "Row 10.*sum of the rows above"),
        (pd.Series([*range(10), 45, None]), "Row 10.*sum of the rows above"),
        (pd.Series([1, np.inf], DATES[:2]), r"row 1 \(2020-01-02\) is infinite"),
        (pd.DataFrame(index=["2024-01-01;3,5"]), "'2024-01-01;3,5'.*separator"),
        (pd.Series([5], ["2024-01-01;3"]), "'2024-01-01;3'.*separator"),
    ],
)
def test_cells_and_rows_that_are_no_observations(data, says):
    with pytest.raises((TypeError, ValueError), match=says):
        pb.Bootstrap(ssm=AR(), data=data)
