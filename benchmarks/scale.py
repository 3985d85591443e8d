"""Large states: `python benchmarks/scale.py cost|em [SIZE ...]`. docs/scale.md describes the cases.

Each case runs in a process of its own, on one thread, so that its peak memory is its own. Times are CPU times.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

MEMBERS = 20
COST_CYCLES = 3
INFLATION = (1 + 1 / MEMBERS) ** 0.5

# The truth and the first guess of (Q, R).
EM_CASES = {
    "diagonal": ((0.3, 0.5), (1.0, 0.1)),
    "banded": (([0.3, 0.09], 0.5), ([0.1, 0.0], 1.0)),
}


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def start():
    """Load every library, so that what follows is the work alone."""
    import torch

    import torchassim as ta

    torch.set_num_threads(1)
    model = ta.StateSpaceModel(ta.Lorenz96(), ta.Diagonal(1.0), ta.Climatology(1))
    ta.assimilate(ta.Filter(model, 4, ta.LETKF(), ta.GaspariCohn(2)), ta.simulate(model, 1), progress=False)
    return ta, torch


def cost(case, size, options):
    """Build the model and the filter, simulate, and assimilate, with every score."""
    ta, torch = start()
    idle, began = peak_gigabytes(), time.process_time()
    if case == "ring":
        model = ta.StateSpaceModel(
            ta.Lorenz96(size), ta.Diagonal(1.0), ta.Initial(2, ta.Diagonal(0.1)), ta.Exponential(0.01, 5.0)
        )
        enkf = ta.Filter(model, MEMBERS, ta.LETKF(domain_size=2), ta.GaspariCohn(7.28), 1.02)
    else:
        sites = ta.Plane(torch.cartesian_prod(*[torch.arange(round(size**0.5))] * 2))
        error = ta.Matern(0.1, 2.0, 1.5)
        model = ta.StateSpaceModel(ta.AR1(0.9), ta.Diagonal(1.0), ta.Initial(0, error), error, sites=sites)
        enkf = ta.Filter(model, MEMBERS, ta.LETKF(domain_size=4), ta.GaspariCohn(2.0), 1.02)
    data = ta.simulate(model, COST_CYCLES)
    built = time.process_time()
    result = ta.assimilate(enkf, data, progress=False, device="cpu")
    ended, peak = time.process_time(), peak_gigabytes()
    return (
        f"| {case} | {model.size:,} | {built - began:.2f} | {ended - built:.2f} | {ended - began:.2f} "
        f"| {peak:.2f} | {peak - idle:.2f} | {result.scores['rmse']:.3f} |"
    )


def em(case, size, options):
    ta, torch = start()

    def model(q, r):
        error = ta.Banded(q) if isinstance(q, list) else ta.Diagonal(q)
        return ta.StateSpaceModel(ta.Lorenz96(size), ta.Diagonal(r), ta.Climatology(40), error)

    truth, guess = EM_CASES[case]
    data, began = ta.simulate(model(*truth), options.cycles), time.process_time()
    analysis, taper = ta.LETKF(domain_size=options.domain_size), ta.GaspariCohn(options.half_width)
    learner = ta.OnlineEM(["model_error", "observation_error"], average=False)
    enkf = ta.Filter(model(*guess), MEMBERS, analysis, taper, options.inflation, [learner])
    result = ta.assimilate(enkf, data, burn_in=options.cycles // 2, scores=["rmse"], progress=False, device="cpu")
    traces = result.to_xarray()
    last = (traces[f"parameter.{name}"].values[-(options.cycles // 4) :].mean(0) for name in enkf.model.unknowns)
    found = torch.cat([torch.tensor(each).flatten() for each in last]).tolist()
    true = torch.cat([torch.tensor(each).flatten() for each in truth]).tolist()
    estimates = ", ".join(f"{a:.3f} ({a / b - 1:+.1%})" for a, b in zip(found, true, strict=True))
    seconds = (time.process_time() - began) / options.cycles
    return f"| {case} | {size:,} | {estimates} | {result.scores['rmse']:.3f} | {seconds:.2f} | {peak_gigabytes():.2f} |"


PARTS = {
    "cost": (
        cost,
        ["ring", "plane"],
        [10**4, 10**5, 10**6],
        "| case | variables | set-up, s | assimilate, s | total, s | peak, GB | above idle, GB | RMSE |",
    ),
    "em": (em, list(EM_CASES), [10**5], "| case | variables | Q, R | RMSE | s per cycle | peak, GB |"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("sizes", nargs="*", type=int)
    parser.add_argument("--case", choices=[case for _, cases, *_ in PARTS.values() for case in cases])
    parser.add_argument("--cycles", type=int, default=200, help="for em, as are those below")
    parser.add_argument("--half-width", type=float, default=2.0)
    parser.add_argument("--domain-size", type=int, default=1)
    parser.add_argument("--inflation", type=float, default=INFLATION)
    options = parser.parse_args()
    measure, cases, sizes, header = PARTS[options.part]
    if options.case not in (None, *cases):
        parser.error(f"{options.part} has the cases {', '.join(cases)}")
    print(header)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for case in [options.case] if options.case else cases:
            for size in options.sizes or sizes:
                print(pool.submit(measure, case, size, options).result(), flush=True)


if __name__ == "__main__":
    main()
