import numpy as np
import pytest
import torch
import xarray as xr
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother as ReferenceSmoother
from statsmodels.tsa.statespace.mlemodel import MLEModel
from support import Crash, positive_definite, transect, with_gaps

import torchassim as ta

MODEL = transect(3, observation_error=ta.Full(positive_definite(3)))
VALUES = with_gaps(ta.simulate(MODEL, 8).values)
BOTH = ["model_error", "observation_error"]


def results(method, values=VALUES, **options):
    return ta.assimilate(method, values, progress=False, **options).to_xarray()


def test_the_exact_smoother_agrees_with_statsmodels():
    m, q = MODEL.dynamics.transition(3, 1).numpy(), MODEL.model_error().dense().numpy()
    r = positive_definite(3).numpy()
    reference = ReferenceSmoother(3, 3, design=np.eye(3), obs_cov=r, transition=m, selection=np.eye(3), state_cov=q)
    reference.bind(VALUES.numpy().copy())
    reference.initialize_known(m @ np.ones(3), 3 * m @ m.T + q)
    expected, found = reference.smooth(), results(ta.KalmanSmoother(MODEL), checkpoint_every=3)
    np.testing.assert_allclose(found["smoothed_mean"], expected.smoothed_state.T)
    np.testing.assert_allclose(found["smoothed_spread"] ** 2, expected.smoothed_state_cov.diagonal())


@pytest.mark.parametrize(
    ("lag", "analysis"),
    [
        (None, ta.Stochastic()),
        (None, ta.ETKF()),
        (2, ta.Stochastic()),
        (2, ta.SerialSquareRoot(True)),
        (20, ta.Serial()),
        (1, ta.SIR()),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_ensemble_smoothers_converge_to_the_exact_one(lag, analysis):
    runs, members = 16, 600 if getattr(analysis, "rotate", False) else 20_000 if isinstance(analysis, ta.SIR) else 3000
    found = results(ta.Smoother(MODEL, members, lag, analysis), replicates=runs)
    for cycle in 0, 4, 7:
        exact = results(ta.KalmanSmoother(MODEL), VALUES[: None if lag is None else cycle + lag + 1])
        for name in "smoothed_mean", "smoothed_spread":
            error = found[name].values[cycle] - exact[name].values[cycle]
            assert error.std() < 0.15
            assert (abs(error.mean(0)) < 5 * error.std(0) / runs**0.5).all()


def test_the_backward_pass_is_exact_for_a_perfect_model_with_few_members():
    model = transect(6, dynamics=ta.AR1(0.5, 1000), sites=6, model_error=None, initial=ta.Initial(1000, ta.Diagonal(1)))
    found = results(ta.Smoother(model, 4, analysis=ta.ETKF()), ta.simulate(model, 5).values)
    np.testing.assert_allclose(found["smoothed_mean"][0] - 1000, 16 * (found["mean"][-1] - 1000), atol=1e-7)


def first_guess(q, r, size=3):
    return transect(size, model_error=q, observation_error=r)


@pytest.mark.parametrize(
    ("q", "r"),
    [
        (ta.Diagonal(9.0), ta.Diagonal([1.0, 2, 3])),
        (ta.Full(torch.eye(3)), ta.Full(torch.eye(3))),
        (ta.LowRank(torch.ones(3, 1), [1.0, 1, 1]), ta.LowRank(torch.ones(3, 1), 1.0)),
    ],
    ids=["diagonal", "full", "low rank"],
)
def test_batch_em_never_lowers_the_exact_likelihood(q, r):
    values = with_gaps(ta.simulate(MODEL, 15, replicates=2).values)
    trace = results(ta.BatchEM(first_guess(q, r), BOTH, 12), values)["trace.log_likelihood"]
    assert (trace.diff("iteration") > 0).all()


class Reference(MLEModel):
    """Two AR(1) sites with a scalar Q and a full R."""

    def __init__(self, values):
        super().__init__(values, k_states=2, design=np.eye(2), transition=0.9 * np.eye(2), selection=np.eye(2))

    def update(self, params, **options):
        q, a, b, c = super().update(params, **options)
        root = np.array([[a, 0], [b, c]])
        self["state_cov"], self["obs_cov"] = q**2 * np.eye(2), root @ root.T
        self.ssm.initialize_known(np.zeros(2), (0.81 + q**2) * np.eye(2))


@pytest.mark.slow
def test_batch_em_reaches_the_maximum_that_statsmodels_finds():
    model = ta.StateSpaceModel(
        ta.AR1(0.9), ta.Full(torch.eye(2)), ta.Initial(0, ta.Diagonal(1)), ta.Diagonal(1.0), sites=2
    )
    values = with_gaps(ta.simulate(model, 50, truth={"observation_error.matrix": [[3, 1], [1, 2]]}).values)
    best = Reference(values.numpy()).fit([1, 1, 0, 1], method="nm", maxiter=3000, xtol=1e-8, ftol=1e-12, disp=False)
    found = ta.assimilate(ta.BatchEM(model, BOTH, 90), values, progress=False)
    q, a, b, c = best.params
    assert found.scores["log_likelihood"] == pytest.approx(best.llf, abs=1e-4)
    assert found.parameters["model_error.variance"] == {"mean": pytest.approx(q**2, rel=5e-3)}
    np.testing.assert_allclose(
        found.parameters["observation_error.matrix"]["mean"], [[a * a, a * b], [a * b, b * b + c * c]], rtol=5e-3
    )


def test_ensemble_batch_em_converges_to_the_exact_iterates():
    model = first_guess(ta.Banded([1, 0.2]), ta.Full(positive_definite(3)))
    exact, found = results(ta.BatchEM(model, BOTH, 2)), results(ta.BatchEM(model, BOTH, 2, members=20_000))
    for name in "parameter.model_error.bands", "parameter.observation_error.matrix":
        np.testing.assert_allclose(found[name], exact[name], atol=0.04)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ta.BatchEM(first_guess(ta.Diagonal(1), ta.Diagonal(1)), iterations=6, members=8),
        lambda: ta.Smoother(MODEL, 8),
        lambda: ta.Smoother(MODEL, 8, 2),
    ],
)
def test_whole_record_methods_resume_bit_for_bit(build, tmp_path):
    with pytest.raises(ZeroDivisionError):
        results(build(), out=tmp_path, checkpoint_every=2, callbacks=[Crash(4)])
    resumed = ta.assimilate(build(), VALUES, tmp_path, checkpoint_every=2, progress=False)
    assert resumed.resumed_from_cycle > 0
    xr.testing.assert_identical(resumed.to_xarray(), results(build(), checkpoint_every=2))


def test_a_smoother_that_would_mislead_is_refused():
    with pytest.raises(ValueError, match="more than 6 members"):
        ta.BatchEM(first_guess(ta.Diagonal(1), ta.Diagonal(1)), members=6)
    with pytest.raises(ValueError, match="ConjugateScale"):
        ta.Smoother(MODEL, 50, learners=[ta.ConjugateScale()])
