"""Writes api.md from the public signatures and docstrings. A test fails if the page is out of date."""

import inspect
from pathlib import Path

import torchassim as ta

SECTIONS = {
    "model": ("Models", "models.md"),
    "systems": ("Ready-made dynamics", "models.md#dynamics"),
    "analysis": ("Analyses, tapers and inflation", "filters.md#analyses"),
    "learners": ("Learners", "learners.md"),
    "filters": ("Filters", "filters.md"),
    "smoothers": ("Smoothers and whole-record methods", "filters.md#smoothers"),
    "data": ("Data", "tables.md"),
    "runs": ("Runs and training", "runs.md"),
    "results": ("Results", "results.md"),
    "functional": ("The equations, in `torchassim.functional`", "extending.md#a-filter-from-the-equations"),
    "numerics": ("Scores", "hierarchical.md"),
}
FILTER = ("initialize", "forward", "check", "marginals", "summary", "forecast", "compile")
SCORES = ("quantile", "crps", "log_score", "interval_score", "covers", "spread_over_error", "rank_histogram")
METHODS = {
    "StateSpaceModel": ("given",),
    "Sites": ("distances", "subset", "to_grid", "from_grid"),
    "Hybrid": ("physics_alone",),
    "Filter": FILTER,
    "FilterState": ("mean", "detach"),
    "Observations": ("hold_out",),
    "Result": ("parameters", "scores", "summary", "draws", "to_xarray", "plot", "save", "load"),
    "NormalMarginals": SCORES,
}
INTRODUCTION = """# API reference

These are the names that `import torchassim as ta` gives. `help(ta.Name)` has each one's equation, shapes and source.
Later releases keep them, along with the [config keys](configs.md), the [output files](results.md), the
[extension points](extending.md) and whatever else these pages show. Other modules and attributes are internal.
"""


def entry(label, item):
    arguments = ""
    if callable(item) and not (isinstance(item, type) and issubclass(item, Exception)) and item is not ta.Result:
        signature = inspect.signature(item.__init__ if isinstance(item, type) and hasattr(item, "forward") else item)
        shown = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
        arguments = str(inspect.Signature([] if label in ("compile", "Serial") else shown))
    pieces = " ".join(inspect.getdoc(item).split("\n\n")[0].split()).split("`")
    pieces[::2] = [prose.replace("*", "\\*") for prose in pieces[::2]]
    return f"`{label}{arguments}`: {'`'.join(pieces)}"


def page():
    public = {name: getattr(ta, name) for name in ta.__all__ if name[0] != "_" and name not in ("extend", "functional")}
    public |= {name: getattr(ta.functional, name) for name in ta.functional.__all__}
    lines = [INTRODUCTION]
    for package, (title, guide) in SECTIONS.items():
        lines.append(f"## {title}\n\nSee the [guide]({guide}).\n")
        for name, item in sorted(public.items(), key=lambda pair: (pair[1].__module__, pair[0])):
            if item.__module__.split(".")[1] == package:
                lines.append(f"- {entry(name, item)}")
                lines += [f"  - {entry(method, getattr(item, method))}" for method in METHODS.get(name, ())]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
