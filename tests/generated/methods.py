"""Every analysis, learner and smoother, each with the cases that it takes. A new method is added to `METHODS`."""

from functools import partial

from generated.cases import EXACT, KERNELS, NOISY, with_spread

import torchassim as ta

DIAGONAL = {"observation_error": "Diagonal"}
MODEST_START = {"start": ("Diagonal", "Full", "known")}
# A particle filter cannot find a narrow posterior from a vague start, nor renew its particles without model error.
PARTICLES = NOISY | {"start": ("Diagonal", "known"), "model_error": ("Diagonal", "Exponential"), "error_sd": False}
FEW_READINGS = {"operator": ("Selection", "MatrixOperator", "Interpolation", "function")}
SCALABLE = {"model_error": ("Diagonal", *KERNELS), "observation_error": ("Diagonal", *KERNELS)}
PUSHED = {"dynamics": ("Linear", "AR1", "AR1 by site")}
# EM starts from one value that is not singular.
ESTIMABLE = {"clock": None} | dict.fromkeys(SCALABLE, ("Diagonal", "Full", "LowRank"))
BOTH = ("model_error", "observation_error")

ANALYSES = {
    "Stochastic": (ta.Stochastic(), {}),
    "classical": (ta.Stochastic(classical=True), {}),
    "ETKF": (ta.ETKF(), NOISY),
    "Serial": (ta.Serial(), NOISY),
    "SerialSquareRoot": (ta.SerialSquareRoot(), NOISY),
    "LETKF": (ta.LETKF(domain_size=2), DIAGONAL | MODEST_START),
    "Huber": (ta.Huber(clip=10), {}),
    "Gibbs": (ta.Gibbs(sweeps=1), DIAGONAL),
    "SIR": (ta.SIR(), PARTICLES | FEW_READINGS),
}
"""Those that become exact as the ensemble grows."""


def with_factor(case, parts=("model_error",), prior=None):
    """The model with an unknown `factor` on the variance of `parts`."""
    factor = ta.Unknown("factor", prior or ta.LogNormal(1, 0.5))
    return case.model(**{part: getattr(case, part).stated(factor) for part in parts})


def with_push(case):
    """The model with an unknown multiple, `push`, of a fixed vector added to its offset."""
    return case.model(
        dynamics=case.dynamics(ta.Unknown("push", ta.Normal(0, 1)) * case.push[:, 0] + case.offset.stated())
    )


def _plain(kind, analysis, **options):
    return lambda case, members: kind(case.model(), members, analysis=analysis, **options)


def _learning(learner, model=with_factor, **options):
    return lambda case, members: ta.Filter(model(case), members, learners=[learner], **options)


def _exactly(learner):
    return lambda case, members: ta.KalmanSmoother(with_factor(case), learners=[learner])


def _estimating(**options):
    return lambda case, members: ta.Filter(case.model(), members, learners=[ta.OnlineEM(BOTH, **options)])


def _sampling(kind):
    return lambda case, members: kind(with_push(case), members, iterations=6, warmup=2, chains=2)


_TAPER = ta.GaspariCohn(2.0)
_LOCAL = {"analysis": ta.LETKF(), "taper": _TAPER}
_scaled = partial(with_factor, parts=BOTH, prior=ta.InverseGamma(4, 3))
_SAMPLED = PARTICLES | PUSHED | FEW_READINGS

METHODS = {
    name: (_plain(ta.Filter, analysis, taper=_TAPER if name == "LETKF" else None), allowed)
    for name, (analysis, allowed) in ANALYSES.items()
} | {
    "tapered": (_plain(ta.Filter, None, taper=_TAPER), {}),
    "tapered Serial": (_plain(ta.Filter, ta.Serial(), taper=_TAPER), DIAGONAL),
    "rotated ETKF": (_plain(ta.Filter, ta.ETKF(rotate=True)), NOISY),
    "clipping Huber": (_plain(ta.Filter, ta.Huber(clip=1)), {}),
    "SIR with jitter": (_plain(ta.Filter, ta.SIR(jitter=1)), PARTICLES),
    "VMPF": (_plain(ta.Filter, ta.VMPF(iterations=5)), PARTICLES),
    "Multiplicative": (_plain(ta.Filter, None, inflation=1.1), {}),
    "Adaptive": (_plain(ta.Filter, None, inflation=ta.Adaptive()), NOISY),
    "local Adaptive": (_plain(ta.Filter, None, inflation=ta.Adaptive(local=True)), NOISY),
    "local Adaptive under LETKF": (
        _plain(ta.Filter, inflation=ta.Adaptive(local=True), **_LOCAL),
        NOISY | DIAGONAL | MODEST_START,
    ),
    "RelaxToPriorSpread": (_plain(ta.Filter, ta.ETKF(), inflation=ta.RelaxToPriorSpread(0.5)), NOISY | MODEST_START),
    "Smoother": (_plain(ta.Smoother, None), {}),
    "Smoother with a lag": (_plain(ta.Smoother, ta.ETKF(), lag=2), NOISY),
    "local Smoother": (_plain(ta.Smoother, lag=2, **_LOCAL), DIAGONAL | MODEST_START),
    "FiniteSize": (_plain(ta.Filter, ta.ETKF(), inflation=ta.FiniteSize()), NOISY | MODEST_START),
    # 25 members are enough for these to add no sampling error, even with a history.
    "IterativeSmoother": (lambda case, members: ta.IterativeSmoother(case.model(), 25, 2), NOISY | MODEST_START),
    "local IterativeSmoother": (
        lambda case, members: ta.IterativeSmoother(case.model(), 25, 2, taper=_TAPER),
        DIAGONAL | MODEST_START,
    ),
    "iterative Laplace": (
        lambda case, members: ta.IterativeSmoother(with_factor(case), 25, 2, learners=[ta.Laplace()]),
        SCALABLE | MODEST_START,
    ),
    "FourDVar": (
        lambda case, members: ta.FourDVar(case.model(), case.initial.stated(), 2, members=25),
        NOISY | {"start": ("Diagonal", "Full")},
    ),
    "KalmanSmoother": (lambda case, members: ta.KalmanSmoother(case.model()), EXACT),
    "Grid": (_learning(ta.Grid(points=9)), SCALABLE),
    "shared Grid": (_learning(ta.Grid(points=9, shared=True, draws=4)), SCALABLE),
    "Laplace": (_learning(ta.Laplace()), SCALABLE),
    "Laplace of a push": (_learning(ta.Laplace(), with_push), PUSHED | NOISY),
    "shared Laplace": (_learning(ta.Laplace(window=1, draws=4)), SCALABLE),
    "local Laplace": (_learning(ta.Laplace(), **_LOCAL), SCALABLE | DIAGONAL | MODEST_START),
    "Particles": (_learning(ta.Particles(particles=12)), SCALABLE),
    # A stated window has it end as the layer does, without the last step by autograd.
    "exact Laplace": (_exactly(ta.Laplace(window=50)), SCALABLE | EXACT),
    "exact Grid": (_exactly(ta.Grid(points=9)), SCALABLE | EXACT),
    "exact Particles": (
        lambda case, members: ta.KalmanFilter(with_factor(case), learners=[ta.Particles(particles=12)]),
        SCALABLE | EXACT,
    ),
    "ConjugateScale": (_learning(ta.ConjugateScale(), _scaled), SCALABLE),
    "Augmentation": (_learning(ta.Augmentation(), with_push), PUSHED | NOISY),
    "LiuWest": (_learning(ta.LiuWest(), with_push, analysis=ta.SIR()), _SAMPLED),
    "OnlineEM": (_estimating(), ESTIMABLE),
    "OnlineEM by smoothing": (_estimating(expectation="smoother"), ESTIMABLE),
    "OnlineEM by importance": (
        lambda case, members: ta.Filter(case.model(), members, learners=[ta.OnlineEM(expectation="importance")]),
        ESTIMABLE | MODEST_START,
    ),
    "local OnlineEM": (
        lambda case, members: ta.Filter(case.model(), members, learners=[ta.OnlineEM(BOTH)], **_LOCAL),
        ESTIMABLE | DIAGONAL | MODEST_START | {"model_error": "Diagonal"},
    ),
    "exact BatchEM": (lambda case, members: ta.BatchEM(case.model(), BOTH, 2), EXACT | ESTIMABLE),
    "BatchEM": (lambda case, members: ta.BatchEM(case.model(), BOTH, 2, members), ESTIMABLE),
    "GibbsSmoother": (_sampling(ta.GibbsSmoother), _SAMPLED | {"runs": 1}),
    "ParticleGibbs": (_sampling(ta.ParticleGibbs), _SAMPLED | {"runs": 1}),
}


def case_for(name, seed, cycles=7, **narrower):
    """A case that the method takes, with those of its parts' choices that are also in `narrower`."""
    allowed = {part: _listed(choices) for part, choices in METHODS[name][1].items()}
    for part, choices in narrower.items():
        allowed[part] = tuple(each for each in _listed(choices) if each in allowed.get(part, [each]))
    return with_spread([seed, *name.encode()], cycles=cycles, **allowed)


def _listed(choices):
    return choices if isinstance(choices, tuple) else (choices,)
