import numpy as np
import pytest
from particles import distributions as dists

import particles_backward as pb
from tests.zoo import AR

DATA = [0.3, np.nan, 0.1]


def seen_by(law):
    return AR(
        PX0=dists.Normal,
        PX=lambda t, xp: dists.Normal(xp / 2),
        PY=lambda t, xp, x: law(x),
    )


EXACT = {
    "dirac": (dists.Dirac, DATA),
    "later": (dists.Dirac, [np.nan, np.nan, 0.1]),
    "no scale": (lambda x: dists.Normal(x**3, 0.0), DATA),
    "may be missing": (lambda x: dists.MixMissing(0.1, dists.Dirac(x)), DATA),
    "one column": (
        lambda x: dists.IndepProd(dists.Normal(x), dists.Dirac(x)),
        np.full((3, 2), 0.3),
    ),
    "singular": (
        lambda x: dists.MvNormal(x[:, None], cov=np.diag([1.0, 0.0])),
        np.full((3, 2), 0.3),
    ),
}


@pytest.mark.parametrize("tolerance", [0.1, None])
@pytest.mark.parametrize(("law", "y"), EXACT.values(), ids=EXACT)
def test_the_error_names_the_cure(law, y, tolerance):
    with pytest.raises(ValueError, match=r"At t=\d.*Normal\(loc, 0.001 \* sd\)"):
        pb.smooth_series(seen_by(law), y, tolerance=tolerance)


def test_the_cure_works():
    paths = pb.smooth_series(seen_by(lambda x: dists.Normal(x, 0.001)), DATA)
    assert np.all(np.abs(paths.means() - [0.3, 0.16, 0.1]) < [2e-4, 0.1, 2e-4])


def test_a_linear_model_needs_no_noise():
    paths = pb.smooth_series(seen_by(lambda x: dists.Normal(x, 0.0)), DATA)
    np.testing.assert_allclose(paths.means(), [0.3, 0.16, 0.1])


def test_counts_can_be_seen_exactly():
    model = seen_by(dists.Dirac)
    model.PX0, model.PX = dists.Poisson, lambda t, xp: dists.Poisson(1.0 + xp)
    np.testing.assert_array_equal(pb.smooth_series(model, [2, 1]).means(), [2, 1])
