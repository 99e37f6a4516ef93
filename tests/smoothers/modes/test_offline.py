import pickle

import numpy as np
import particles
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from tests.tools import SAMPLERS, bootstrap, poor_on_purpose, simulate
from tests.zoo import AR, Y

EVERY = pytest.mark.parametrize("sampler", [*SAMPLERS, pb.smooth])


@EVERY
def test_paths_are_the_filters_particles(sampler):
    model = pb.models.Guarniero()
    pf = bootstrap(model, simulate(model, 7))
    for M in None, 1, 450:
        paths = sampler(pf, M)
        assert np.shape(paths) == (7, M or 300, 2)
        for t, rows in enumerate(paths.indices):
            np.testing.assert_array_equal(paths[t], pf.hist.X[t][rows])
            assert paths.diagnostics.distinct[t] == len(set(rows))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_move_rate(sampler):
    pf = bootstrap(AR(), Y)
    paths = sampler(pf)
    moved = [
        paths.indices[t - 1] != pf.hist.A[t][paths.indices[t]] for t in range(1, 6)
    ]
    np.testing.assert_allclose(
        paths.diagnostics.move_rate, [0, *np.mean(moved, axis=1)]
    )


@EVERY
def test_seeds(sampler):
    pf = bootstrap(AR(), Y)
    before, stream = pickle.dumps(pf), np.random.get_state()
    seeded = sampler(pf, rng=5)
    np.testing.assert_array_equal(
        seeded, sampler(pf.hist, rng=np.random.default_rng(5))
    )
    assert not np.array_equal(seeded, sampler(pf, rng=6))
    np.testing.assert_equal(np.random.get_state(), stream)
    first, second = sampler(pf), sampler(pf)
    np.random.set_state(stream)
    np.testing.assert_array_equal(first, sampler(pf))
    assert not np.array_equal(first, second)
    assert pickle.dumps(pf) == before


def test_smooth_is_mcmc_after_a_plain_filter():
    pf = bootstrap(AR(), Y)
    np.testing.assert_array_equal(pb.smooth(pf, rng=1), pb.ffbs_mcmc(pf, rng=1))


@poor_on_purpose
@EVERY
def test_one_time_and_one_particle(sampler):
    pf = bootstrap(AR(), Y[:1])
    assert sampler(pf, 10**5).means()[0] == pytest.approx(pf.W @ pf.X, abs=0.01)
    pf = bootstrap(AR(), Y, 1)
    np.testing.assert_array_equal(sampler(pf, 3), np.tile(pf.hist.X, 3))


@pytest.mark.parametrize("smoother", [pb.smooth, pb.ffbs_direct, pb.marginals])
def test_histories_that_cannot_be_smoothed(smoother):
    for kept, says in (False, "no history"), (0, "nothing"), (bool, "partial"):
        with pytest.raises(ValueError, match=f"{says}.*store_history=True"):
            smoother(bootstrap(AR(), Y, store_history=kept))
    fk = ssms.Bootstrap(ssm=AR(), data=Y)
    with pytest.raises(ValueError, match=r"pf\.run"):
        smoother(particles.SMC(fk=fk, store_history=True))
    with pytest.raises(TypeError, match=r"particles\.SMC"):
        smoother(fk)


@EVERY
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_weights_that_all_vanish(sampler):
    with pytest.raises(ValueError, match=r"t=2.*zero or NaN"):
        sampler(bootstrap(AR(), [0.0, 1.0, np.nan, 0.0]))


def test_bad_requests():
    pf = bootstrap(AR(), Y)
    for M in 0, -3, 2.5:
        with pytest.raises(ValueError, match="M must be a whole number"):
            pb.smooth(pf, M)
    with pytest.raises(MemoryError, match="Lower M"):
        pb.smooth(bootstrap(AR(), np.zeros(1000)), 2 * 10**9)
    with pytest.raises(ValueError, match="rng must be"):
        pb.smooth(pf, rng=-1)
    assert pb.smooth(pf, 1e3).indices.shape == (6, 1000)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interruption_leaves_the_filter_as_it_was(error):
    class Fragile(AR):
        def PX(self, t, xp):
            if t == self.breaks_at:
                xp *= 2
                raise error
            return dists.Normal(xp)

    pf = bootstrap(Fragile(breaks_at=None), Y)
    expected, pf.fk.ssm.breaks_at = pb.ffbs_mcmc(pf, rng=1), 3
    with pytest.raises(error):
        pb.ffbs_mcmc(pf)
    pf.fk.ssm.breaks_at = None
    np.testing.assert_array_equal(pb.ffbs_mcmc(pf, rng=1), expected)


def test_progress_bar(capsys):
    pf = bootstrap(AR(), Y)
    pb.smooth(pf)
    assert capsys.readouterr().err == ""
    pb.smooth(pf, progress=True)
    assert "6/6" in capsys.readouterr().err
