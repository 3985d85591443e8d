import numpy as np
import scoringrules
import torch
from support import random

from torchassim.numerics.marginals import NormalMarginals, SampleMarginals


def test_crps_matches_scoringrules():
    members, outcome = random(0).normal((13, 6)), random(1).normal((6,))
    expected = scoringrules.crps_ensemble(outcome.numpy(), members.T.numpy(), estimator="nrg", backend="numpy")
    np.testing.assert_allclose(SampleMarginals(members).crps(outcome), expected)
    mean, sd = members[0], members[1].abs()
    expected = scoringrules.crps_normal(outcome.numpy(), mean.numpy(), sd.numpy(), backend="numpy")
    np.testing.assert_allclose(NormalMarginals(mean, sd).crps(outcome), expected)


def test_a_calibrated_ensemble_has_flat_ranks_and_nominal_coverage():
    count = 20_000
    draws = random().normal((44, count))
    marginals = SampleMarginals(draws[1:])
    assert (marginals.rank_histogram(draws[0], 10) / count - 0.1).abs().max() < 4 * (0.09 / count) ** 0.5
    assert abs(marginals.covers(draws[0], 0.95).double().mean() - 0.95) < 4 * (0.0475 / count) ** 0.5 + 0.002


def test_missing_outcomes_are_not_ranked():
    outcome = torch.tensor([0.0, torch.nan, 9.0], dtype=torch.float64)
    counts = SampleMarginals(random().normal((19, 3))).rank_histogram(outcome, 10)
    assert counts.sum() == 2
    assert counts[-1] == 1


def test_weights_act_like_repeated_members():
    members, outcome, copies = random(0).normal((4, 6)), random(1).normal((6,)), torch.tensor([3, 1, 0, 2])
    weighted, repeated = (
        SampleMarginals(members, copies.double().log()),
        SampleMarginals(members.repeat_interleave(copies, 0)),
    )
    torch.testing.assert_close(weighted.mean, repeated.mean)
    torch.testing.assert_close(weighted.crps(outcome), repeated.crps(outcome))
    np.testing.assert_allclose(weighted.sd**2, np.cov(members.T, aweights=copies).diagonal())


def test_log_and_interval_scores_match_scoringrules():
    members, outcome, log_weights = random(0).normal((39, 6)), 2 * random(1).normal((6,)), random(2).normal((39,))
    y, rows, weights, bandwidth = (
        outcome.numpy(),
        members.T.numpy(),
        log_weights.softmax(0).expand(6, -1).numpy(),
        torch.full((6,), 0.4),
    )
    plain, weighted, normal = (
        SampleMarginals(members),
        SampleMarginals(members, log_weights),
        NormalMarginals(members[0], members[1].abs()),
    )
    options = {"backend": "numpy"}
    pairs = [
        (weighted.crps(outcome), scoringrules.crps_ensemble(y, rows, ens_w=weights, estimator="nrg", **options)),
        (
            plain.log_score(outcome, bandwidth.double()),
            scoringrules.logs_ensemble(y, rows, bw=bandwidth.numpy(), **options),
        ),
        (
            weighted.log_score(outcome, bandwidth.double()),
            scoringrules.logs_mixnorm(y, rows, np.full((6, 39), 0.4), weights, **options),
        ),
        (
            normal.log_score(outcome / 9),
            scoringrules.logs_normal(y / 9, normal.mean.numpy(), normal.sd.numpy(), **options),
        ),
        (
            plain.interval_score(outcome, 0.8),
            scoringrules.interval_score(y, *np.quantile(rows, [0.1, 0.9], 1, method="weibull"), 0.2, **options),
        ),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_calibrated_weighted_ensemble_has_flat_ranks_coverage_and_spread():
    # Draws from N(0, 4), weighted to stand for N(0, 1).
    draws, outcome = 2 * random(0).normal((4000, 200, 1)), random(1).normal((4000, 1))
    marginals = SampleMarginals(draws, -3 / 8 * draws[..., 0].square())
    assert (marginals.rank_histogram(outcome, 5).mean(0) - 0.2).abs().max() < 4 * (0.16 / 4000) ** 0.5
    assert abs(marginals.covers(outcome, 0.9).double().mean() - 0.9) < 4 * (0.09 / 4000) ** 0.5
    assert abs(NormalMarginals(marginals.mean.T, marginals.sd.T).spread_over_error(outcome.T) - 1) < 4 / 8000**0.5
