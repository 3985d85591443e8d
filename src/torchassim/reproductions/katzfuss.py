"""Katzfuss, Stroud and Wikle (2017), "Extended ensemble Kalman filters", as given in their talk."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchassim as ta
from torchassim.cycle.record import Record
from torchassim.reproductions.findings import Findings, Row, Target, near
from torchassim.reproductions.tools import panels, posterior, run
from torchassim.smoothers.iterative import IterationState

# The talk's "MSPE" matches a root mean square, and its rainfall scores are on the scale of rain.
SINGLE_TIME: dict[str, dict[str, Any]] = {
    "heavy tails": {
        "exact": (0.175, 0.096),
        "Gibbs": (0.195, 0.107),
        "EnKF": (0.289, 0.154),
        "PF": (0.764, 0.582),
        "Huber": (0.629, 0.405),
    },
    "rain": {"exact": (0.452, 0.146), "Gibbs": (0.470, 0.154), "EnKF": (13.907, 3.848), "PF": (2.033, 1.037)},
    "rain, power unknown": {
        "exact": (0.450, 0.146),
        "Gibbs": (0.895, 0.232),
        "EnKF": (">100", ">100"),
        "PF": (4.289, 1.861),
    },
}
SMOOTHING: dict[str, Any] = {
    "Gibbs-EnKS": (0.002, 0.024, 0.710, 0.478),
    "Gibbs-EnKS, given the trajectory": (0.002, 0.024, 0.710, 0.478),
    "augmented EnKS": (">100", ">100", 0.914, 0.540),
    "particle Gibbs": (0.111, 0.262, 12.380, 2.495),
}
_POWER = 3.0
_THETA_MEAN, _THETA_SD = 0.8, 0.2


class _Rain(nn.Module):
    """What the plain EnKF is given as its operator."""

    def __init__(self, power: Any) -> None:
        super().__init__()
        self.power = power

    def forward(self, state: Tensor) -> Tensor:
        rain: Tensor = state.clamp_min(0) ** self.power
        return rain


def _single_time_filter(column: str, method: str) -> ta.Filter:
    # The talk gives no prior for the power.
    power = ta.Unknown("power", ta.Uniform(1, 6)) if "unknown" in column else _POWER
    field, noise, taper = ta.PoweredExponential(1, 10, 1.8), ta.Diagonal(0.04), ta.Wendland(10)
    parts: dict[str, Any] = {"dynamics": ta.AR1(1), "initial": ta.Initial(0.2, field), "sites": ta.Line(100)}
    measurement = ta.StudentT(2) if column == "heavy tails" else ta.Threshold(power)
    if method == "exact":  # the true covariance enters as Q, in place of a sample's
        parts |= {"initial": ta.Initial(0.2, ta.Diagonal(0)), "model_error": field}
        return ta.Filter(ta.StateSpaceModel(observation_error=noise, measurement=measurement, **parts), 60, ta.Gibbs(8))
    if method in ("Gibbs", "PF"):
        model = ta.StateSpaceModel(observation_error=noise, measurement=measurement, **parts)
        return (
            ta.Filter(model, 30, ta.Gibbs(3), taper)
            if method == "Gibbs"
            else ta.Filter(model, 100, ta.SIR(threshold=0))
        )
    model = ta.StateSpaceModel(
        observation_error=noise, operator=None if column == "heavy tails" else _Rain(power), **parts
    )
    analysis = ta.Huber() if method == "Huber" else ta.Stochastic()
    return ta.Filter(model, 100, analysis, taper, learners=[ta.Augmentation()] * len(model.unknowns))


def single_time(quick: bool) -> Findings:
    """The single-time table: heavy tails and rainfall, at 75 of 100 sites, over 100 data sets."""
    rows = []
    for column, methods in list(SINGLE_TIME.items())[: 2 if quick else 3]:
        world = _single_time_filter(column.removesuffix(", power unknown"), "Gibbs").model
        data = ta.simulate(world, 1, replicates=100)
        assert data.truth is not None
        order = torch.rand(100, 100, generator=torch.Generator().manual_seed(0)).argsort(-1)
        readings = torch.where(order < 75, data.values[0], torch.nan)
        for method in ["Gibbs"] if quick else methods:
            enkf, squares, crps = _single_time_filter(column, method), [], []
            for seed, (y, truth) in enumerate(zip(readings.split(5), data.truth.states[0].split(5), strict=True)):
                state, _ = enkf(enkf.initialize(seed, len(y)), y)
                members = state.members
                if column != "heavy tails":
                    power = enkf.values(state).get("power", torch.tensor(_POWER)).unsqueeze(-1)
                    members, truth = _Rain(power)(members), _Rain(_POWER)(truth)
                found = ta.SampleMarginals(members, state.log_weights)
                squares.append((found.mean - truth).square().mean(-1))
                crps.append(found.crps(truth).mean(-1))
            scores = torch.cat(squares).sqrt().mean(), torch.cat(crps).mean()
            for name, ours, published in zip(("RMSE", "CRPS"), scores, methods[method], strict=True):
                target = Target(high=1.1 * published) if method == "Gibbs" else Target()
                rows.append(Row(f"{column}, {method}: {name}", ours, target, published))
    return Findings(rows)


def likelihood_variance(quick: bool) -> Findings:
    """The variance of the log-likelihood for independent sites, by dimension, with 100 members."""
    sizes, variances = (2, 4, 8, 16, 32, 64), dict[str, list[float]](EnKF=[], particle=[])
    for size in sizes:
        model = ta.StateSpaceModel(ta.AR1(1), ta.Diagonal(0.25), ta.Initial(0, ta.Diagonal(1)), sites=ta.Line(size))
        values = ta.simulate(model, 1, replicates=40).values[0, :, None].expand(-1, 40, -1)
        filters = ta.Filter(model, 100, taper=ta.Wendland(0.5)), ta.Filter(model, 100, ta.SIR())
        for found, enkf in zip(variances.values(), filters, strict=True):
            found.append(float(enkf(enkf.initialize(batch=values.shape[:2]), values)[1].log_likelihood.var(-1).mean()))
    figure, ((axes,),) = panels(1, 1)
    for label, found in variances.items():
        axes.loglog(sizes, found, "o-", label=label)
    axes.minorticks_off()
    axes.set_xticks(sizes, map(str, sizes))
    axes.set(xlabel="dimension", ylabel="variance of the log-likelihood")
    axes.legend(frameon=False)
    rows = [
        Row(f"{label}, n = {size}", value)
        for label, found in variances.items()
        for size, value in zip(sizes, found, strict=True)
    ]
    slope = np.polyfit(np.log(sizes), np.log(variances["EnKF"]), 1)[0]
    rows.append(Row("EnKF: exponent of n", slope, Target(0.75, 1.25), "1: N = O(n) keeps it bounded"))
    ratio = variances["particle"][-1] / variances["EnKF"][-1]
    return Findings([*rows, Row(f"particle over EnKF, n = {sizes[-1]}", ratio, Target(low=10), "much larger")], figure)


class _Damped(nn.Module):
    """theta times 0.2 time units of Lorenz-96."""

    def __init__(self) -> None:
        super().__init__()
        self.theta: Any = ta.Unknown("theta", ta.Normal(_THETA_MEAN, _THETA_SD))
        self.flow = ta.Lorenz96(interval=0.2, step=0.02)  # a theta above 1 drives the state far out

    def forward(self, state: Tensor) -> Tensor:
        damped: Tensor = self.theta * self.flow(state)
        return damped


def _trajectory_bias(sampler: ta.GibbsSmoother, data: ta.Observations, model_error: Tensor) -> list[Row]:
    """How far the mean of theta, given a trajectory, is from the true theta that the trajectory was made with."""
    assert data.truth is not None
    theta, flow = data.truth.parameters["theta"], _Damped().flow
    record = Record(data.values.unsqueeze(-2), [1.0] * len(data))
    drawn = sampler.draw_trajectory(IterationState({"z": theta[:, None, None]}, 0), record, None).path
    assert drawn is not None

    def error(path: Tensor) -> Tensor:
        forecasts = flow(path[:-1])
        weighted = forecasts @ model_error.inverse()
        precision = (weighted * forecasts).sum((0, -1)) + _THETA_SD**-2
        mean: Tensor = ((weighted * path[1:]).sum((0, -1)) + _THETA_MEAN / _THETA_SD**2) / precision
        return mean - theta

    errors, later = error(drawn.squeeze(-2)), error(drawn[1:].squeeze(-2))
    return [
        Row("error of theta given the true trajectory", error(data.truth.states), near(0, 0.01)),
        Row("the same given the smoother's, from time 0", errors),
        Row("the same given the smoother's, from time 1", later),
        Row("squared error of that last, without the largest theta", later[theta < theta.max()].square().mean()),
    ]


def smoothing(quick: bool) -> Findings:
    """The Lorenz-96 smoothing table. The talk leaves its Sigma_L open; here it is the climatological covariance."""
    free = ta.StateSpaceModel(ta.Lorenz96(interval=0.2, step=0.05), ta.Diagonal(1), "climatology")
    climate = ta.Filter(free, 500 if quick else 5000).initialize().members
    climate = torch.cat([climate.roll(shift, -1) for shift in range(40)])
    covariance = climate.T.cov()
    initial = ta.Initial(climate.mean(), ta.Full(covariance))
    model = ta.StateSpaceModel(_Damped(), ta.Diagonal(1), initial, ta.Full(0.2 * covariance), sites=ta.Ring(40))
    data = ta.simulate(model, 10, replicates=100)
    assert data.truth is not None
    theta, states = data.truth.parameters["theta"], data.truth.states
    settings: dict[str, Any] = {"iterations": 40 if quick else 100, "chains": 1, "lag": 3, "taper": ta.GaspariCohn(4)}
    sampler = ta.GibbsSmoother(model, 50, **settings)
    causes = _trajectory_bias(sampler, data, 0.2 * covariance)
    if quick:  # every tenth by theta, up to the largest, which is the hardest
        chosen = theta.argsort()[9::10]
        data, theta, states = ta.Observations(data.values[:, chosen]), theta[chosen], states[:, chosen]
    methods: dict[str, Any] = {
        "Gibbs-EnKS": sampler,
        "Gibbs-EnKS, given the trajectory": ta.GibbsSmoother(model, 50, marginal=[], **settings),
        "augmented EnKS": ta.Smoother(model, 1000, 3, taper=ta.GaspariCohn(4), learners=[ta.Augmentation(noise=0.01)]),
        "particle Gibbs": ta.ParticleGibbs(model, 50, **settings),
    }
    rows = []
    for label, method in list(methods.items())[: 2 if quick else None]:
        result = run(method, data, scores=[])
        last = (torch.tensor(posterior(result, "theta", each)[-1]) for each in ("mean", "sd"))
        smoothed = (torch.tensor(result.to_xarray()[f"smoothed_{each}"].values) for each in ("mean", "spread"))
        pairs = (ta.NormalMarginals(*last), theta), (ta.NormalMarginals(*smoothed), states)
        scores = [
            score.mean() for found, truth in pairs for score in ((found.mean - truth).square(), found.crps(truth))
        ]
        names = "theta: squared error", "theta: CRPS", "state: squared error", "state: CRPS"
        for name, ours, published, most in zip(names, scores, SMOOTHING[label], (0.005, None, 0.75, None), strict=True):
            rows.append(
                Row(
                    f"{label}, {name}",
                    ours,
                    Target(high=most) if most and label == "Gibbs-EnKS" else Target(),
                    published,
                )
            )
    return Findings([*rows, *causes])
