"""What every release can store: its pickles open, run on, and give sound results."""

import pickle
from functools import partial
from importlib import metadata

import matplotlib.pyplot as plt
import numpy as np
import pytest

import particles_backward as pb
from tests.tools import run
from tests.zoo import AR

from . import make
from .make import THETA, Y

EXACT = AR().posterior(Y)[0][:, 0]
COUPLED = {"pairs": 1, "itrc": 1, "itr": 1}
COLLECTORS = {"stock": 6, "ours": 1, "guided": 6, **COUPLED}


@pytest.fixture(params=["format1", "format2", "format3", "format4"])
def load(request):
    return partial(make.load, request.param)


@pytest.mark.parametrize("stage", ["half", "whole"])
@pytest.mark.parametrize("name", COLLECTORS)
def test_filters(load, name, stage):
    pf = load(f"{name}_{stage}")
    assert len(pb.smooth(pf)) == pf.t == (3 if stage == "half" else 6)
    pf.run()
    pf = pickle.loads(pickle.dumps(pf))
    assert pf.logLt == pytest.approx(AR().posterior(Y)[2], abs=0.5)
    for result in pb.smooth(pf), pb.marginals(pf):
        np.testing.assert_allclose(result.means(), EXACT, atol=0.25)
    sums = [s for s in vars(pf.summaries).values() if hasattr(s, "diagnostics")]
    assert len(sums) == COLLECTORS[name]
    for summary in sums:
        assert len(summary) == len(summary.diagnostics.to_pandas()) == 6
        assert summary[-1] == pytest.approx(EXACT.sum(), abs=0.6)


@pytest.mark.parametrize("stage", ["half", "whole"])
def test_a_score(load, stage):
    pf = load(f"score_{stage}")
    pf.run()
    up, down = (AR(rho=THETA[0] + h).posterior(Y)[2] for h in (1e-5, -1e-5))
    assert pf.summaries.score[-1] == pytest.approx((up - down) / 2e-5, abs=0.5)


@pytest.mark.parametrize(("name", "first"), [("results", 0), ("indexed", 2001)])
def test_results(load, name, first):
    stored = load(name)
    for kind in "paths", "marginals":
        np.testing.assert_allclose(stored[kind].means(), EXACT, atol=0.25)
    for kind in "paths", "marginals", "summary":
        for shown in stored[kind], stored[kind].diagnostics:
            assert list(shown.to_pandas().index) == list(range(first, first + 6))
            assert repr(shown) and shown.plot() is not None
    plt.close("all")
    paths, hist = stored["paths"], stored["filter"].hist
    np.testing.assert_array_equal(paths[2], hist.X[2][paths.indices[2]])
    assert paths.additive(lambda t, xp, x: x) == pytest.approx(paths.means().sum())


def test_other_results(load):
    stored = load("others")
    assert stored["em"].converged and "converged" in repr(stored["em"])
    assert len(stored["em"].to_pandas()) == len(stored["em"].iterates)
    assert stored["replicates"].mean == stored["replicates"].values.mean()
    assert stored["rates"].achieved == pytest.approx(0.775, abs=0.04)
    pf = run(pb.Bootstrap(ssm=AR(), data=Y), 2000, collect=[stored["collector"]])
    assert pf.summaries.imhp[-1] == pytest.approx(EXACT.sum(), abs=0.3)
    assert np.shape(pb.smooth(run(stored["diffusion"]))) == (4, 300, 2)


def test_the_version():
    assert pb.__version__ == metadata.version("particles_backward")
