"""A transform against clamping and against no bounds, on two twins of a tracer that is never negative.

Every method gets the best of several values of Q, by its error on twins other than those that it is scored on.
"""

import warnings

import torch

import torchassim as ta

SITES, MEMBERS, CYCLES, BURN_IN, TWINS = 24, 40, 200, 20, 8
VARIANCES = (0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64)
METHODS = {
    "Positive()": ta.Positive(),
    "Positive(offset=1)": ta.Positive(offset=1),
    "Positive(clamp=True)": ta.Positive(clamp=True),
    "no bounds": None,
}
# The tracer's source in each cycle, and the truth's bounds and Q.
WORLDS = {"errors in proportion": (0.05, ta.Positive(), 0.16), "often zero": (-0.05, ta.Positive(clamp=True), 0.16)}


def model(source, bounds, variance):
    return ta.StateSpaceModel(
        lambda x: 0.6 * x + 0.25 * x.roll(1, -1) + source,
        ta.Diagonal(0.3**2),
        ta.Initial(0.5, ta.Diagonal(0.1)),
        ta.Exponential(variance, 2.0),
        ta.Selection(range(0, SITES, 2)),
        ta.Ring(SITES, distance="chord"),
        bounds=bounds,
    )


def scores(model, data):
    """The RMSE, the CRPS, the coverage of 90% intervals and the share of negative members, by twin; and cautions."""
    filter, rows = ta.Filter(model, MEMBERS, taper=ta.GaspariCohn(4)), []
    state = filter.initialize(batch=TWINS)
    for y, truth in zip(data.values, data.truth.states, strict=True):
        state, _ = filter(state, y)
        found = filter.marginals(state)
        negative = (state.members < 0).double().mean(-2)
        rows.append(torch.stack([found.error(truth).square(), found.crps(truth), found.covers(truth, 0.9), negative]))
    squares, *rest = torch.stack(rows[BURN_IN:]).mean((0, -1))
    return torch.stack([squares.sqrt(), *rest]), filter.cautions(state)


@torch.no_grad()
def main():
    warnings.simplefilter("ignore")
    for world, (source, *truth) in WORLDS.items():
        tuning, test = (ta.simulate(model(source, *truth), CYCLES, seed, replicates=TWINS) for seed in (0, 1))
        print(f"{world}: the truth is zero {(test.truth.states == 0).double().mean():.0%} of the time")
        for name, bounds in METHODS.items():
            best = min(VARIANCES, key=lambda variance: scores(model(source, bounds, variance), tuning)[0][0].mean())
            table, cautions = scores(model(source, bounds, best), test)
            cells = (f"{row.mean():.3f} ± {row.std() / TWINS**0.5:.3f}" for row in table)
            print(f"| {name} | {best} | {' | '.join(cells)} |", *(text[:50] for text in cautions))


if __name__ == "__main__":
    main()
