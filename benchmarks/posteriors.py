"""The figures of docs/accuracy.md: `posteriors.py STUDY`, with `--data` for the studies of real observations.

That folder holds pm10/ and wind/, each with observations.csv and stations.csv, and radar/reflectivity.nc.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from statsmodels.tsa.statespace.mlemodel import MLEModel

import torchassim as ta
from torchassim.data.sequences import between
from torchassim.numerics.bounds import unconstrain

# The mean, the variance of the start, and the priors' medians for the variances and the length.
NETWORKS = {"pm10": (17.3576, 117, 22.6, 180), "wind": (10.3374, 29.5, 8.31, 190)}


def timed(filter, data, **options):
    began = time.perf_counter()
    return ta.assimilate(filter, data, progress=False, **options), time.perf_counter() - began


def normal(result, model, cycle=0):
    """The median and sd of each unknown after `cycle`, in unconstrained coordinates."""
    tables = {name: result.to_xarray()[f"parameter.{name}"].values[cycle - 1, ..., 2:] for name in model.unknowns}
    rows = [unconstrain(model.unknowns[name].prior, torch.tensor(table)) for name, table in tables.items()]
    low, median, high = torch.stack(rows, -2).unbind(-1)
    return median, (high - low) / 3.92


def against(found, right):
    ratio = found[1] / right[1]
    return f"{((found[0] - right[0]) / right[1]).abs().max():.2f} sd, sd ratio {ratio.min():.2f} to {ratio.max():.2f}"


def network(name, data, coefficient, mean):
    level, start, variance, length = NETWORKS[name]
    error = ta.Exponential(ta.LogNormal(variance, 1), ta.LogNormal(length, 1))
    parts = ta.AR1(coefficient, mean), ta.Diagonal(ta.LogNormal(variance, 1)), ta.Initial(level, ta.Diagonal(start))
    return ta.StateSpaceModel(*parts, error, sites=data.sites)


class Peer(MLEModel):
    """The same model in statsmodels, without the priors."""

    def __init__(self, name, data):
        self.name, size = name, data.values.shape[-1]
        super().__init__(data.values.numpy(), k_states=size)
        self.identity = self["design"] = self["selection"] = np.eye(size)
        unit = ta.StateSpaceModel(ta.AR1(0), ta.Exponential(1, 1000), "climatology", sites=data.sites)
        self.distances = -1000 * unit.observation_error().dense().log().numpy()

    @property
    def start_params(self):
        level, _, variance, length = NETWORKS[self.name]
        return np.array([0, level] * (self.name == "pm10") + list(np.log([variance, length, variance])))

    def update(self, params, **options):
        *dynamics, variance, length, noise = super().update(params, **options)
        level, start, *_ = NETWORKS[self.name]
        coefficient, mean = (1 / (1 + np.exp(-dynamics[0])), dynamics[1]) if dynamics else (0.621, level)
        ones, error = np.ones(self.k_states), np.exp(variance - self.distances / np.exp(length))
        self["transition"], self["state_intercept"] = coefficient * self.identity, (1 - coefficient) * mean * ones
        self["state_cov"], self["obs_cov"] = error, np.exp(noise) * self.identity
        first = (mean + coefficient * (level - mean)) * ones, coefficient**2 * start * self.identity + error
        self.ssm.initialize_known(*first)


def records(options):
    """Long real records: both filters against the exact posterior, the time beside statsmodels, and a Bayes factor."""
    for name, (level, *_) in NETWORKS.items():
        data = ta.read_observations(options.data / name / "observations.csv", options.data / name / "stations.csv")
        model = network(name, data, *((ta.Uniform(0, 1), ta.Normal(level, 5)) if name == "pm10" else (0.621, level)))
        filters = ta.KalmanFilter(model, learners=[ta.Laplace()]), ta.Filter(model, 100, learners=[ta.Laplace()])
        (exact, seconds), (ensemble, ensemble_seconds) = (timed(each, data, seed=options.seed) for each in filters)
        began = time.perf_counter()
        Peer(name, data).fit(disp=False, cov_type="approx", maxiter=200)
        print(f"{name}: exact {seconds:.0f} s, ensemble {ensemble_seconds:.0f} s, statsmodels", end=" ")
        print(f"{time.perf_counter() - began:.1f} s\n{exact}\n{normal(exact, model)[1]}")
        for cycle in len(data) // 4, len(data) // 2, len(data):
            right = normal(exact if cycle == len(data) else timed(filters[0], between(data, 0, cycle))[0], model)
            print(cycle, *(against(normal(each, model, cycle), right) for each in (exact, ensemble)), sep=" | ")
        if name == "pm10":
            smaller = timed(ta.KalmanFilter(network(name, data, 0.687, level), learners=[ta.Laplace()]), data)[0]
            print("log Bayes factor", exact.scores["log_likelihood"] - smaller.scores["log_likelihood"], flush=True)


def chaos(options):
    """How often 95% intervals hold the true Q and R of Lorenz-96, after 200 cycles and at the end."""
    operator, truth = ta.Selection(list(range(0, 40, options.every))), torch.tensor([0.05, 1.0])
    unknown = ta.Diagonal(ta.LogNormal(1.5, 1)), "climatology", ta.Diagonal(ta.LogNormal(0.1, 1))
    model = ta.StateSpaceModel(ta.Lorenz96(40), *unknown, operator if options.every > 1 else None)
    values = dict(zip(model.unknowns, truth, strict=True))
    data = ta.simulate(model, options.cycles, options.seed, values, options.twins)
    enkf = ta.Filter(model, 40, taper=ta.GaspariCohn(6), learners=[ta.Laplace(debias=options.debias)])
    result, seconds = timed(enkf, data, seed=options.seed, scores=["log_likelihood"])
    for cycle in sorted({200, options.cycles}):
        median, sd = normal(result, model, cycle)
        covered, width = (median - truth.log()).abs() < 1.96 * sd, 2 * median.exp() * (1.96 * sd).sinh()
        print(cycle, "cycles: covered", covered.sum(0).tolist(), "of", options.twins, "medians", end=" ")
        print(median.exp().mean(0).tolist(), "widths", width.mean(0).tolist(), f"{seconds:.0f} s")


class Drift(torch.nn.Module):
    """A field on the radar's 2.5 km grid that moves by (u, v) km, blurs, and relaxes to its mean."""

    def __init__(self, grid, u, v):
        super().__init__()
        self.grid, self.u, self.v = grid, u, v

    def forward(self, x):
        field, padded = self.grid.to_grid(x - 3.4), (48, 36)
        north = torch.fft.fftfreq(padded[0], 2.5 / (2 * torch.pi), dtype=x.dtype).unsqueeze(-1)
        east = torch.fft.rfftfreq(padded[1], 2.5 / (2 * torch.pi), dtype=x.dtype)
        phase = self.u.unsqueeze(-1) * east + self.v.unsqueeze(-1) * north
        kernel = torch.polar(0.85 * torch.exp(-4 * (east**2 + north**2)).expand(phase.shape), -phase)
        moved = torch.fft.irfft2(kernel * torch.fft.rfft2(field, padded), padded)
        return 3.4 + self.grid.from_grid(moved[..., : field.shape[-2], : field.shape[-1]])


def radar(options):
    """The motion of rain, where the first scans favour a false mode."""
    data = ta.read_observations(options.data / "radar" / "reflectivity.nc").hold_out(0.2)
    dynamics, initial = Drift(data.sites, ta.Normal(0, 5), ta.Normal(0, 5)), ta.Initial(3.4, ta.Exponential(100, 10))
    model = ta.StateSpaceModel(dynamics, ta.Diagonal(8), initial, ta.Exponential(30, 5), sites=data.sites)
    learner = ta.Laplace() if options.learner == "Laplace" else ta.Grid(points=options.points)
    enkf = ta.Filter(model, 30, ta.LETKF(), ta.GaspariCohn(4), learners=[learner])
    result, seconds = timed(enkf, data, seed=options.seed)
    print(options.learner, options.seed, *(each.tolist() for each in normal(result, model)), f"{seconds:.0f} s")


def many(options):
    """A variance for d of 30 sites: the time, and the ensemble against the exact filter with its exact Hessian."""
    for size in 8, 15, 30:
        variances = [ta.LogNormal(1, 1) for _ in range(size)] + [1.0] * (30 - size)
        parts = ta.Diagonal(variances), ta.Initial(0, ta.Diagonal(1)), ta.Exponential(1, 3)
        model = ta.StateSpaceModel(ta.AR1(0.8), *parts, sites=ta.Ring(30))
        data = ta.simulate(model, options.cycles, options.seed)
        exact, exact_seconds = timed(ta.KalmanFilter(model, learners=[ta.Laplace()]), data)
        result, seconds = timed(ta.Filter(model, 50, learners=[ta.Laplace()]), data)
        print(size, f"{exact_seconds:.0f} s, {seconds:.0f} s,", against(normal(result, model), normal(exact, model)))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (records, chaos, radar, many)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--learner", choices=["Laplace", "Grid"], default="Laplace")
    parser.add_argument("--points", type=int, help="on each axis of Grid")
    parser.add_argument("--every", type=int, default=1, help="observe each such variable of Lorenz-96")
    parser.add_argument("--cycles", type=int, default=200)
    parser.add_argument("--twins", type=int, default=60)
    parser.add_argument("--debias", action=argparse.BooleanOptionalAction, default=True)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    studies[options.study](options)
