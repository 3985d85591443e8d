"""Every snippet in the docs, and every example, runs."""

import re
import runpy
import shlex
import shutil

import pytest
from click.testing import CliRunner
from support import ROOT

from torchassim.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    pytest.param(path, marks=[pytest.mark.slow] * (path.stem in ("hybrid_closure", "ocean", "sea_surface", "sweep")))
    for path in sorted((ROOT / "examples").glob("*.py"))
]


def command(arguments):
    done = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_snippets_run_and_links_resolve(page, in_tmp_path):
    for folder in "configs", "examples":
        shutil.copytree(ROOT / folder, in_tmp_path / folder)
    text, namespace = page.read_text(), {}
    for number, (language, code) in enumerate(re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M)):
        if language == "python":
            exec(compile(code, f"{page.name}, block {number}", "exec"), namespace)
        elif language == "yaml":
            (in_tmp_path / "snippet.yaml").write_text(code)
            command(["run", "snippet.yaml", "--out", f"snippet{number}"])
        elif language == "sh":
            for line in code.splitlines():
                command(shlex.split(line, comments=True)[1:])
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_examples_run(example, in_tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(example), "50"])  # a short record, for those that take its length
    runpy.run_path(str(example), run_name="__main__")
    assert "rmse" in capsys.readouterr().out
