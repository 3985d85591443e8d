"""Stroud, Katzfuss and Wikle (2016), "A Bayesian adaptive ensemble Kalman filter" (arXiv:1611.03835)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchassim as ta
from torchassim.reproductions.findings import Findings, Row, Target, near
from torchassim.reproductions.tools import (
    draw_band,
    exact_log_likelihood,
    exact_moments,
    panels,
    posterior,
    run,
    standard_scores,
)
from torchassim.results.report import HELD_OUT, TRUTH


def static(quick: bool) -> Findings:
    """Figure 1: for y ~ N(0, 2 + alpha), Bayes converges and averages of one-step estimates do not."""
    alpha = ta.Unknown("alpha", ta.Uniform(0, 10))
    model = ta.StateSpaceModel(ta.AR1(0), ta.Diagonal(2 + alpha), ta.Initial(0, ta.Diagonal(0)), sites=1)
    data = ta.simulate(model, 1000 if quick else 10_000, truth={"alpha": 0.3}, replicates=9)
    result = run(ta.Filter(model, 2, learners=[ta.Grid(shared=True)]), data)
    estimates = (data.values[..., 0].square() - 2).clamp_min(0).numpy()

    figure, ((axes,),) = panels(1, 1)
    draw_band(axes, result, "alpha", "posterior of alpha", 0.3)
    cycles = np.arange(10, len(data) + 1, 10)
    axes.plot(cycles, [estimates[:t, 0].mean() for t in cycles], color=HELD_OUT, label="mean of one-step estimates")
    axes.plot(cycles, [np.median(estimates[:t, 0]) for t in cycles], ":", color=HELD_OUT, label="their median")
    axes.set_ylim(-0.1, 2)
    axes.legend(frameon=False, fontsize=8)
    rows = [
        Row("posterior mean", posterior(result, "alpha", "mean")[-1], published="converges to 0.3"),
        Row("its error, in posterior sds", standard_scores(result, "alpha", 0.3), Target(high=1.96), "covered"),
        Row("mean of one-step estimates", estimates.mean(0), Target(low=0.6), "biased upward"),
        Row("median of one-step estimates", np.median(estimates, 0), near(0, 0), 0),
    ]
    return Findings(rows, figure)


def likelihood(quick: bool) -> Findings:
    """Figure 2: the EnKF likelihood stays near the exact one as the dimension grows; the discrete one does not."""
    sizes, seeds, name = (5, 50) if quick else (5, 50, 200), 5 if quick else 15, "model_error.variance"
    (figure, (line,)), rows = panels(1, len(sizes)), []
    for size, axes in zip(sizes, line, strict=True):
        initial, unknown = ta.Initial(0, ta.Exponential(1, 3)), ta.Diagonal(ta.Uniform(0, 3))
        model = ta.StateSpaceModel(ta.AR1(1), ta.Diagonal(0.1), initial, unknown, sites=ta.Line(size))
        data = ta.simulate(model, 1, truth={name: 0.5}, replicates=seeds)
        grid = ta.Grid(points=120, refine=False, shared=True, draws=1)
        enkf = ta.Filter(model, 50, taper=ta.Wendland(6), learners=[grid])
        start = enkf.initialize(batch=seeds)
        state, step = enkf(start, data.values[0])
        learner: Any = enkf.learners[0]
        (points, found), log_prior = learner.posterior(state.learners[0]), learner.weights(start.learners[0]).log()

        alpha = points[name][0]
        exact = torch.cat([exact_log_likelihood(model, {name: alpha}, y[None]) for y in data.values[0]])
        squares = (data.values[0, :, None] - step.forecast).square().sum(-1, keepdim=True)
        discrete = (-squares / (2 * (alpha + 0.1)) - size / 2 * (alpha + 0.1).log()).logsumexp(-2)
        weights = {
            "exact": (log_prior + exact).softmax(-1),
            "EnKF": found,
            "discrete": (log_prior + discrete).softmax(-1),
        }
        for label, each in weights.items():
            axes.plot(alpha, each[0] / torch.gradient(alpha)[0], label=label, color={"exact": TRUTH}.get(label))
        axes.set_title(f"posterior of alpha, n = {size}", fontsize=10, loc="left")
        axes.legend(frameon=False, fontsize=8)
        for label, verdict, target in ("EnKF", "close", Target(high=0.5)), ("discrete", "breaks down", Target(low=0.5)):
            distance = (weights[label] - weights["exact"]).abs().sum(-1) / 2
            judged = (target, verdict) if size > 5 else (Target(), None)
            rows.append(Row(f"n = {size}, {label}: total variation from exact", distance, *judged))
    return Findings(rows, figure)


def _against_exact(
    label: str, result: ta.Result, exact: list[dict[str, Tensor]], name: str, mean: Target, sd: Target, published: str
) -> list[Row]:
    exact_mean, exact_sd = np.array([each[name].tolist() for each in exact]).T
    error = np.abs(posterior(result, name, "mean")[-1] - exact_mean) / exact_sd
    return [
        Row(f"{label}, {name}: error of the mean, in exact sds", error, mean, published),
        Row(f"{label}, {name}: sd over exact sd", posterior(result, name, "sd")[-1] / exact_sd, sd, published),
    ]


def _exact_for_each(model: ta.StateSpaceModel, data: ta.Observations, draws: int) -> list[dict[str, Tensor]]:
    assert data.truth is not None
    truths = [{name: value[index] for name, value in data.truth.parameters.items()} for index in range(data.batch[0])]
    return [exact_moments(model, data.values[:, index], truth, draws) for index, truth in enumerate(truths)]


def _draw_exact(axes: Any, cycle: int, moments: Tensor) -> None:
    axes.errorbar(cycle, float(moments[0]), 1.96 * float(moments[1]), fmt="o", color=HELD_OUT, capsize=4, markersize=3)


def transect(quick: bool) -> Findings:
    """Section 4.1.1: Grid and Laplace match the exact posterior of two covariance parameters; augmentation fails."""
    beta, tau = ta.Unknown("beta", ta.TruncatedNormal(5, 10**0.5)), ta.Unknown("tau", ta.TruncatedNormal(2, 0.4))
    model = ta.StateSpaceModel(
        ta.Transect(20), ta.Diagonal(1), ta.Initial(0, ta.Diagonal(1)), ta.Exponential(beta, 1 / tau)
    )
    truth = {"beta": 5, "tau": 1}
    data = ta.simulate(model, 100, truth=truth, replicates=1 if quick else 5)
    exact = _exact_for_each(model, data, 200 if quick else 2000)
    close, flat = (Target(high=0.5), near(1, 0.15), "close"), (Target(), Target(low=2), "flat bands")
    learners: list[Any] = [
        (ta.Grid(shared=True), close),
        (ta.Laplace(window=1), close),
        (ta.Augmentation(debias=False), flat),
    ]
    (figure, grid), rows = panels(3, 2), []
    for (learner, targets), line in zip(learners, grid, strict=True):
        result, label = run(ta.Filter(model, 100, learners=[learner]), data), type(learner).__name__
        for (name, value), axes in zip(truth.items(), line, strict=True):
            rows += _against_exact(label, result, exact, name, *targets)
            draw_band(axes, result, name, f"{label}: {name} (bar: exact)", value)
            _draw_exact(axes, len(data), exact[0][name])
    return Findings(rows, figure)


def cloud_model(size: int) -> ta.StateSpaceModel:
    """The model of section 4.1.2, with its six unknowns."""
    scale = ta.Unknown("scale", ta.InverseGamma(25, 2))
    beta, tau = ta.Unknown("beta", ta.TruncatedNormal(1, 0.1)), ta.Unknown("tau", ta.TruncatedNormal(0.1, 0.02))
    dynamics = ta.Transect(size, *(ta.Unknown(f"gamma{k}", ta.Normal(0.3, 0.1 * scale**0.5)) for k in (1, 2, 3)))
    return ta.StateSpaceModel(
        dynamics, ta.Diagonal(scale), ta.Initial(0, ta.Diagonal(scale)), ta.Exponential(beta * scale, 1 / tau)
    )


def cloud(quick: bool) -> Findings:
    """Section 4.1.2: six unknowns. The cloud data are not public, so these are simulated."""
    model = cloud_model(15 if quick else 60)
    data = ta.simulate(model, 40 if quick else 80, replicates=3 if quick else 5)
    exact, gammas = _exact_for_each(model, data, 100 if quick else 600), ["gamma1", "gamma2", "gamma3"]

    def as_published(host: Any, members: int) -> ta.Filter:
        return ta.Filter(model, members, learners=[host, ta.ConjugateScale(["scale"]), ta.Augmentation(gammas)])

    filters = {
        "default": ta.Filter(model, 100, learners=[ta.Laplace()]),
        "as published, Laplace": as_published(ta.Laplace(draws=20 if quick else None, window=1), 100),
        "the same, N = 1000": as_published(ta.Laplace(draws=10, window=1), 1000),
    }
    if not quick:
        filters["as published, Grid"] = as_published(ta.Grid(shared=True), 100)
    (figure, grid), rows = panels(2, 3), []
    for label, enkf in filters.items():
        result = run(enkf, data)
        for name, axes in zip(model.unknowns, grid.flat, strict=True):
            # Augmentation's error is that of its sample covariances, so it is judged where the members are many.
            mean = Target() if name in gammas and label.startswith("as published") else Target(high=1)
            rows += _against_exact(label, result, exact, name, mean, Target(2 / 3, 1.5), "close")
            if label == "default":
                draw_band(axes, result, name, f"{name} (bar: exact)")
                _draw_exact(axes, len(data), exact[0][name])
    return Findings(rows, figure)


def liu_west(quick: bool) -> Findings:
    """Section 4.1.2's baseline: Liu and West's particle filter is far off and overconfident on the same model."""
    model = cloud_model(15 if quick else 60)
    data = ta.simulate(model, 20 if quick else 80)
    assert data.truth is not None
    exact = [exact_moments(model, data.values, data.truth.parameters, 100 if quick else 600)]
    result = run(
        ta.Filter(model, 500 if quick else 10_000, ta.SIR(), learners=[ta.LiuWest(discount=0.98)]), data, replicates=1
    )
    (figure, grid), errors, widths = panels(2, 3), list[float](), list[float]()
    for name, axes in zip(model.unknowns, grid.flat, strict=True):
        error, width = _against_exact("", result, exact, name, Target(), Target(), "")
        errors, widths = [*errors, error.median], [*widths, width.median]
        draw_band(axes, result, name, f"{name} (bar: exact)")
        _draw_exact(axes, len(data), exact[0][name])
    rows = [
        Row("largest error of a mean, in exact sds", max(errors), Target(low=1), "way off"),
        Row("largest sd over exact sd", max(widths), Target(high=2 / 3), "strongly too small"),
    ]
    return Findings(rows, figure)


def lorenz96(quick: bool) -> Findings:
    """Section 4.2: the three parameters of a Matern observation error, and the joint posterior of two."""
    error = ta.Matern(ta.InverseGamma(5, 5), ta.TruncatedNormal(1, 0.8), ta.TruncatedNormal(0.25, 0.5))
    model = ta.StateSpaceModel(ta.Lorenz96(interval=0.25, step=0.05), error, ta.NearTruth(0.25))
    truth = {"observation_error.variance": 1, "observation_error.length": 1, "observation_error.smoothness": 0.5}
    scale, length, smoothness = truth
    stops = (5, 10, 30) if quick else (25, 100, 250)
    data = ta.simulate(model, stops[-1], truth=truth, replicates=3 if quick else 5)
    enkf = ta.Filter(
        model, 100, taper=ta.GaspariCohn(6), learners=[ta.Grid(points=20, shared=True), ta.ConjugateScale([scale])]
    )
    (figure, (bands, contours)), learner = panels(2, 3), enkf.learners[0]
    for stop, axes in zip(stops, contours, strict=True):
        result = run(enkf, ta.Observations(data.values[:stop], truth=data.truth))
        points, weights = learner.posterior(result.state.learners[0])  # type: ignore[operator]
        x, y = points[length], points[smoothness]
        density = (weights / (x * y))[0]  # the grid is even in the logarithms
        axes.contour(*(each.reshape(20, 20) for each in (x[0], y[0], density / density.max())), np.arange(0.1, 1, 0.2))
        axes.plot(1, 0.5, "o", color=TRUTH)
        axes.set(xlim=(0.3, 2.3), ylim=(0.1, 1.1), xlabel="length", ylabel="smoothness")
        axes.set_title(f"joint posterior at cycle {stop}", fontsize=10, loc="left")

    rows = []
    for (name, value), axes in zip(truth.items(), bands, strict=True):
        draw_band(axes, result, name, name.partition(".")[2], value)
        rows.append(Row(f"{name}: mean", posterior(result, name, "mean")[-1], published=f"converges to {value}"))
        rows.append(
            Row(f"{name}: its error, in sds", standard_scores(result, name, value), Target(high=1.96), "covered")
        )
    x, y = (each - (weights * each).sum(-1, keepdim=True) for each in (x, y))
    correlation = (weights * x * y).sum(-1) / ((weights * x * x).sum(-1) * (weights * y * y).sum(-1)).sqrt()
    return Findings(
        [*rows, Row("correlation of length and smoothness", correlation, Target(high=-0.5), "strong")], figure
    )
