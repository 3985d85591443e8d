"""A plan as commented YAML."""

import json
import math
import textwrap

from torchassim.cli.starter import plan as names
from torchassim.cli.starter.plan import Plan, of

_WIDTH = 120
_OF_A_DRIFT = {"coefficient": names.COEFFICIENT, "local": names.LOCAL, "width": names.WIDTH, "velocity": names.VELOCITY}


def model_section(plan: Plan, prior_scale: float = 1) -> str:
    """The lines under `model`. `prior_scale` widens every prior."""
    lines = []
    if plan.unknowns:
        lines += [*comment(plan.reasons.get("unknowns")), "unknowns:"]
        lines += [f"  {_key(name)}: {_prior(plan, name, prior_scale)}" for name in plan.unknowns]
    lines += [*comment(plan.reasons.get("transform")), f"transform: {plan.transform or 'null'}"]
    lines += ["# The mean of the readings. The state is what is left.", "regression:", *indented(_regression(plan))]
    lines += [*comment(plan.reasons.get("dynamics")), "dynamics:"]
    if plan.has(names.WIDTH):
        lines += ["  type: Drift", *(f"  {key}: {_number(plan, name)}" for key, name in _OF_A_DRIFT.items())]
    else:
        lines += ["  type: AR1", f"  coefficient: {_number(plan, names.COEFFICIENT)}"]
    lines += ["initial: stationary", *comment(plan.reasons.get("model_error"))]
    lines += _covariance(plan, "model_error", names.Q, names.LENGTH, names.NUGGET)
    lines += comment(plan.reasons.get("observation_error"))
    lines.append(f"observation_error: {{type: Diagonal, variance: {_number(plan, names.R)}}}")
    return "\n".join(indented(lines))


def _regression(plan: Plan) -> list[str]:
    lines, priors, season = ["intercept: true"], [], plan.season
    if plan.covariates:
        lines += [*comment(plan.reasons.get("covariates")), f"covariates: {one_line(plan.covariates)}"]
    elif "" in plan.variables:
        mean, sd = plan.variables[""].mean, plan.variables[""].variance ** 0.5
        # The mean keeps the digits that its spread needs, which are many for a coordinate or a frequency.
        digits = 3 + int(math.log10(max(abs(mean) / sd, 1)))
        priors.append(f"intercept: {{prior: Normal, mean: {rounded(mean, digits)}, sd: {rounded(sd, 2)}}}")
    lines += comment(plan.reasons.get("harmonics"))
    if season is not None:
        lines += [f"harmonics: {season.harmonics}", f"period: {rounded(season.period, 7)}"]
        if "" in plan.variables:
            size = season.sd or plan.variables[""].variance ** 0.5
            priors.append(f"harmonics: {{prior: Normal, mean: 0, sd: {rounded(size, 2)}}}")
    lines += comment(plan.reasons.get("site_effects"))
    if plan.effects:
        effects = _covariance(plan, "intercept", names.SITE, names.SITE_LENGTH, names.SITE_NUGGET)
        effects += _covariance(plan, "harmonics", names.SEASON, names.SITE_LENGTH, "") if plan.has(names.SEASON) else []
        lines += ["site_effects:", *indented(effects)]
    if priors:
        lines += ["# As wide as the data, to keep the first forecasts in their range.", "priors:", *indented(priors)]
    return lines


def _covariance(plan: Plan, key: str, variance: str, length: str, nugget: str) -> list[str]:
    if not plan.has(length):
        return [f"{key}: {{type: Diagonal, variance: {_number(plan, variance)}}}"]
    kernel = ["type: Exponential", f"variance: {_number(plan, variance)}", f"length: {_number(plan, length)}"]
    if plan.has(names.SMOOTHNESS):
        kernel = ["type: Matern", *kernel[1:], f"smoothness: {_number(plan, names.SMOOTHNESS)}"]
    if not plan.has(nugget):
        return [f"{key}:", *indented(kernel)]
    terms = [f"- {kernel[0]}", *indented(kernel[1:]), f"- {{type: Diagonal, variance: {_number(plan, nugget)}}}"]
    return [f"{key}:", *indented(["type: Sum", "terms:", *indented(terms)])]


def _number(plan: Plan, name: str) -> str:
    if name not in plan.centres:
        values = ", ".join(f"{_key(each)}: {_number(plan, of(name, each))}" for each in plan.variables)
        return f"{{type: ByVariable, values: {{{values}}}}}"
    return str(rounded(plan.scalar(name))) if name in plan.known else f"{{unknown: {_key(name)}}}"


def _prior(plan: Plan, name: str, scale: float) -> str:
    centre = plan.centres[name]
    if isinstance(centre, list):
        sd = scale * max(plan.scalar(names.WIDTH), math.hypot(*centre))
        return f"{{prior: Normal, mean: {[rounded(each) for each in centre]}, sd: {rounded(sd, 2)}}}"
    if name.startswith((names.COEFFICIENT, names.LOCAL)):
        mean = round(min(max(centre, 0.005), 0.995), 3)
        return f"{{prior: TruncatedNormal, mean: {mean}, sd: {rounded(0.3 * scale)}, lower: 0, upper: 1}}"
    if name == names.SMOOTHNESS:
        mean, bounds = rounded(min(max(centre, 0.15), 0.9 * names.SMOOTHEST)), f"upper: {rounded(names.SMOOTHEST)}"
        return f"{{prior: TruncatedNormal, mean: {mean}, sd: {rounded(0.5 * scale)}, lower: 0.1, {bounds}}}"
    return f"{{prior: LogNormal, median: {rounded(centre)}, scale: {rounded(scale)}}}"


def _key(name: str) -> str:
    """A user's variable may be called anything."""
    is_plain = name.isascii() and name.isidentifier() and name.lower() not in ("null", "true", "false")
    return name if is_plain else one_line(name)


def comment(text: str | None) -> list[str]:
    """`text` as lines of a comment."""
    return textwrap.wrap(text or "", _WIDTH - 4, initial_indent="# ", subsequent_indent="# ")


def indented(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def rounded(number: float, digits: int = 3) -> float:
    """To so many significant `digits`, and without a decimal point if it needs none."""
    short = float(f"{number:.{digits}g}")
    return int(short) if short.is_integer() and abs(short) < 1e9 else short


def one_line(value: object) -> str:
    """JSON is YAML, and always fits on one line."""
    return json.dumps(value, ensure_ascii=False)
