"""Models give the same numbers whether they are traced or called."""

import pickle

import numpy as np
import particles
import pytest
from numba.core import event
from particles import collectors, hmm, kalman, mcmc
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from particles_backward.base.arrays import coordinates
from particles_backward.filters import runner
from particles_backward.filters.passes import Pass
from particles_backward.smoothers.densities.routes import Routes
from particles_backward.tracing import templates
from tests.tools import poor_on_purpose, product, run, simulate, state
from tests.zoo import AR, Lagged, Moves, Y

pytestmark = poor_on_purpose

INPUTS = np.sin(np.arange(40.0))
EYE = np.eye(2)


class Inputs(AR):
    def PX(self, t, xp):
        return dists.Normal(0.8 * xp + self.u[t] + INPUTS[t - 1], 0.5 + (t > 9))

    def PY(self, t, xp, x):
        return dists.Student(4, x + np.cos(t) if t % 3 else x)


class Named(AR):
    def PX0(self):
        return dists.StructDist({"a": dists.Normal(), "n": dists.Poisson(3.0)})

    def PX(self, t, xp):
        count = dists.Cond(lambda x: dists.Poisson(1 + x["a"] ** 2), dtype="int64")
        return dists.StructDist(
            {"a": dists.Normal(xp["a"] / (1 + xp["n"])), "n": count}
        )

    def PY(self, t, xp, x):
        return dists.Normal(x["a"] + x["n"])


class Switching(AR):
    P, levels = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([-1.0, 1.0])

    def PX0(self):
        return dists.IndepProd(dists.Categorical(np.array([0.5, 0.5])), dists.Normal())

    def PX(self, t, xp):
        regime = xp[:, 0].astype(int)
        level = dists.Normal(0.5 * xp[:, 1] + self.levels[regime])
        return dists.IndepProd(dists.Categorical(self.P[regime]), level)

    def PY(self, t, xp, x):
        return dists.Normal(x[:, 1])


class Spreading(kalman.MVLinearGauss):
    def PX(self, t, xp):
        size = 1 + np.tanh(xp[:, 0]) / 2
        return dists.VaryingCovNormal(xp / 2, size[:, None, None] * (EYE + 0.5))


def moves(law, start=None):
    return Moves(law=law, **({"PX0": lambda: start} if start else {}))


MODELS = {
    **{k.__name__: k() for k in (ssms.StochVol, ssms.Gordon_etal, ssms.ThetaLogistic)},
    **{k.__name__: k() for k in (ssms.DiscreteCox, kalman.LinearGauss, Lagged, Named)},
    "Bearings": ssms.BearingsOnly(sigmaY=0.1),
    "Leverage": ssms.StochVolLeverage(phi=-0.5),
    "MVStochVol": ssms.MVStochVol(
        mu=np.zeros(2), covX=EYE, corY=EYE / 2 + 0.5, F=EYE / 2
    ),
    "HMM": hmm.GaussianHMM(
        trans_mat=Switching.P, mus=Switching.levels, sigmas=np.ones(2)
    ),
    "Guarniero": pb.models.Guarniero(dim=3),
    "correlated": kalman.MVLinearGauss(EYE / 2, EYE, EYE + 0.3, EYE + 0.6),
    "Spreading": Spreading(covX=EYE, covY=EYE),
    "Inputs": Inputs(u=INPUTS),
    "Switching": Switching(),
    "Laplace": moves(lambda xp: dists.Laplace(xp / 2)),
    "Logistic": moves(lambda xp: dists.Logistic(xp / 2, 1 + abs(xp) / 9)),
    "Gamma": moves(lambda xp: dists.Gamma(0.5 + abs(xp), 2.0)),
    "LogNormal": moves(lambda xp: dists.LogNormal(np.tanh(xp), 0.5)),
    "TruncNormal": moves(lambda xp: dists.TruncNormal(xp, 1.0, -1.0, 3.0)),
    "Mixture": moves(
        lambda xp: dists.Mixture([0.8, 0.2], dists.Normal(xp), dists.Student())
    ),
    "Binomial": moves(lambda xp: dists.Binomial(xp + 30, 0.7), dists.Poisson(60.0)),
    "NegativeBinomial": moves(lambda xp: dists.NegativeBinomial(2 + abs(xp), 0.7)),
}


def outcome(fk, smc, N=300, **options):
    np.random.seed(1)
    pf = run(fk, N, smc, **options)
    return pf, np.random.random()


def assert_same_filter(ours, stock):
    (ours, after), (stock, stock_after) = ours, stock
    assert after == stock_after and ours.obstacle is None
    for name in "t logLt loglt log_mean_w rs_flag A W".split():  # noqa: SIM905
        np.testing.assert_allclose(getattr(ours, name), getattr(stock, name), 1e-8)
    pairs = [(ours.X, stock.X), (ours.Xp, stock.Xp), (ours.aux.W, stock.aux.W)]
    if stock.hist:
        pairs += zip(ours.hist.X, stock.hist.X, strict=True)
        pairs += [(a.lw, b.lw) for a, b in zip(ours.hist.wgts, stock.hist.wgts)]
    for a, b in pairs:
        assert a.dtype == b.dtype
        np.testing.assert_allclose(coordinates(a), coordinates(b), 1e-8, 1e-12)
    for name, values in vars(stock.summaries).items():
        if name[0] != "_":
            np.testing.assert_allclose(getattr(ours.summaries, name), values, 1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_filter_and_smoother(name, monkeypatch):
    model = MODELS[name]
    y = simulate(model, 20).astype(float)
    y.flat[[4, 5, 13]] = np.nan
    fk = pb.Bootstrap(ssm=model, data=y)
    ours = outcome(fk, pb.SMC)
    assert_same_filter(ours, outcome(fk, particles.SMC))
    traced = pb.ffbs_mcmc(ours[0], 270, nsteps=2, rng=1)
    monkeypatch.setattr(Routes, "trace", lambda *args: None)
    called = pb.ffbs_mcmc(ours[0], 270, nsteps=2, rng=1)
    assert (traced.diagnostics.route, called.diagnostics.route) == ("traced", "called")
    np.testing.assert_array_equal(traced.indices, called.indices)
    np.testing.assert_array_equal(traced, called)
    assert traced.diagnostics.to_pandas().equals(called.diagnostics.to_pandas())


@pytest.mark.parametrize("name", ["StochVol", "ThetaLogistic", "Lagged", "Guarniero"])
def test_guided_filters(name):
    y = simulate(MODELS[name], 20)
    y.flat[7] = np.nan
    fk = pb.GuidedPF(ssm=MODELS[name], data=y)
    assert_same_filter(outcome(fk, pb.SMC), outcome(fk, particles.SMC))


@pytest.mark.parametrize(
    "options",
    [
        *({"store_history": kept} for kept in (False, 3)),
        *({"resampling": name} for name in ("multinomial", "stratified")),
        *({"ESSrmin": level} for level in (0.0, 1.0)),
        {
            "collect": [
                pb.IMHP(add_func=product, nsteps=2),
                pb.IMHP(add_func=state, name="b"),
            ]
        },
        {"collect": [pb.IMHP(add_func=product, rng=3)], "store_history": False},
    ],
)
@pytest.mark.parametrize("size", [900, 2**20])
def test_options_and_blocks(options, size, monkeypatch):
    monkeypatch.setattr(runner, "_LARGE", size)
    fk = pb.Bootstrap(ssm=Lagged(), data=np.tile(Y, 5))
    ours, stock = (outcome(fk, smc, **options) for smc in (pb.SMC, particles.SMC))
    assert_same_filter(ours, stock)
    if "collect" in options:
        reports = [pf.summaries.imhp.diagnostics for pf in (ours[0], stock[0])]
        assert [report.route for report in reports] == ["traced", "called"]
        np.testing.assert_allclose(reports[0].move_rate, reports[1].move_rate)


@pytest.mark.parametrize(
    "law",
    [
        lambda xp: dists.Normal(np.sqrt(xp + 2) - 1),
        lambda xp: dists.Normal(xp / 2, np.sqrt(xp + 2)),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_particles_that_are_lost_on_the_way(law):
    fk = pb.Bootstrap(moves(law, dists.Normal(0, 0.1)), np.tile(Y, 4) - 1)
    ours = outcome(fk, pb.SMC)
    assert np.isnan(ours[0].hist.X).any()
    assert_same_filter(ours, outcome(fk, particles.SMC))


def test_a_fault_in_a_compiled_pass_is_explained_by_the_real_code():
    class Shrinking(AR):
        def PX0(self):
            return dists.Dirac(0.0)

        def PX(self, t, xp):
            return dists.Normal(xp + 1, 0.001 * (5.5 - xp))

    pf = pb.SMC(fk=pb.Bootstrap(Shrinking(), np.zeros(20)))
    with pytest.raises(ValueError, match=r"t=7.*scale"):
        pf.run()
    assert pf.t == len(pf.summaries.logLts) == 7 and pf.obstacle is None
    collect = [pb.IMHP(add_func=lambda t, xp, x: np.log(abs(t - 7) + 0 * x))]
    pf = pb.SMC(fk=pb.Bootstrap(AR(), np.zeros(20)), collect=collect)
    with pytest.raises(ValueError, match=r"t=7.*add_func"), np.errstate(all="ignore"):
        pf.run()
    assert pf.t == 8 and np.isfinite(pf.summaries.imhp[:7]).all()


def test_no_python_in_a_step():
    calls = []

    class Counted(AR):
        def PX(self, t, xp):
            calls.append(None)
            return dists.Normal(xp * self.u[t])

    def count(T):
        calls.clear()
        templates.forget()
        fk = pb.Bootstrap(Counted(u=np.cos(np.arange(T))), np.zeros(T))
        pb.smooth(run(fk, 50, pb.SMC, collect=[pb.IMHP(add_func=product)]))
        return len(calls)

    assert count(20) == count(2000)


def test_a_model_may_change_between_runs_and_steps():
    def steps(smc):
        np.random.seed(1)
        fk = pb.Bootstrap(model := AR(), np.tile(Y, 2))
        pf = smc(fk=fk, N=100, collect=[pb.IMHP(add_func=product)])
        pf.run()
        model.rho, fk.data = -0.5, np.tile(Y, 4)
        next(pf)
        pf = pickle.loads(pickle.dumps(pf))
        pf.run()
        return pf.summaries.imhp

    np.testing.assert_allclose(steps(pb.SMC), steps(particles.SMC))


def test_overrides_and_other_collectors_see_every_step():
    class Tempered(pb.Bootstrap):
        def logG(self, t, xp, x):
            return super().logG(t, xp, x) / 2

    class Noting(pb.SMC):
        def resample_move(self):
            self.times = [*getattr(self, "times", []), self.t]
            super().resample_move()

    fk = Tempered(AR(), Y)
    ours, stock = (outcome(fk, smc)[0] for smc in (pb.SMC, particles.SMC))
    assert ours.logLt == pytest.approx(stock.logLt) and "logG" in ours.obstacle
    assert run(pb.Bootstrap(AR(), Y), smc=Noting).times == [1, 2, 3, 4, 5]
    pf = run(pb.Bootstrap(AR(), Y), smc=pb.SMC, collect=[collectors.Moments()])
    assert len(pf.summaries.moments) == 6


def test_ctrl_c_leaves_a_filter_that_can_run_on(monkeypatch):
    def interrupted(*args):
        if (found := advance(*args)) and args[1].t > 5:
            raise KeyboardInterrupt
        return found

    advance = Pass.advance
    monkeypatch.setattr(runner, "_SMALL", 2**14)  # so that there is a second block
    fk = pb.Bootstrap(AR(), np.tile(Y, 5))
    pf = pb.SMC(fk=fk, N=1000, store_history=99, collect=[pb.IMHP(add_func=state)])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Pass, "advance", interrupted)
        pf.run()
    assert 5 < pf.t == len(pf.hist.X) == len(pf.summaries.imhp) < 30
    pf.run()
    assert pf.logLt == pytest.approx(AR().posterior(fk.data)[2], abs=0.6)


def test_the_report_names_the_line_that_prevented_tracing():
    class Centred(AR):
        def PX(self, t, xp):
            shift = np.asarray(xp) * 0
            return dists.Normal(xp + shift)

    report = repr(pb.smooth(run(pb.Bootstrap(Centred(), Y), smc=pb.SMC)).diagnostics)
    line = Centred.PX.__code__.co_firstlineno + 1
    assert "called route" in report
    assert f"test_routes.py:{line}: shift = np.asarray(xp) * 0" in report


def test_pmmh_is_the_same_chain():
    class Prior(dists.StructDist):  # as PMMH needs it on NumPy 2
        def logpdf(self, theta):
            return super().logpdf(theta)[0]

    def chain(smc):
        np.random.seed(1)
        prior = Prior({"rho": dists.Uniform(-1, 1)})
        options = {"fk_cls": pb.Bootstrap, "smc_cls": smc, "niter": 20}
        sampler = mcmc.PMMH(ssm_cls=AR, prior=prior, data=Y, **options)
        sampler.run()
        return sampler.chain.theta["rho"]

    np.testing.assert_allclose(chain(pb.SMC), chain(particles.SMC))


def test_a_new_model_compiles_nothing():
    def job(name):
        fk = pb.Bootstrap(MODELS[name], simulate(MODELS[name], 9))
        first = lambda t, xp, x: x["a"] if x.dtype.names else x  # noqa: E731
        pb.smooth(run(fk, 100, pb.SMC, collect=[pb.IMHP(add_func=first)]))

    job("StochVol")
    with event.install_recorder("numba:compiler_lock") as recorder:
        for name in "Guarniero", "Named", "HMM", "Gamma", "Spreading":
            job(name)
    assert not recorder.buffer


def test_a_helper_that_makes_up_its_attributes_is_traced():
    class Constants:
        __slots__ = ()

        def __getattr__(self, name):
            return 0.5

    constants = Constants()
    model = Moves(law=lambda xp: dists.Normal(constants.rho * xp))
    pf = pb.SMC(pb.Bootstrap(model, np.zeros(20)))
    pf.run()
    assert pf.obstacle is None
