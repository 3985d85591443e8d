import json

import pytest
from click.testing import CliRunner

from torchassim.cli.main import main
from torchassim.reproductions.catalogue import REPRODUCTIONS
from torchassim.reproductions.findings import Findings, Row, near


@pytest.mark.slow
@pytest.mark.parametrize("name", REPRODUCTIONS)
def test_the_quick_version_meets_its_targets(name, tmp_path):
    done = CliRunner().invoke(main, ["reproduce", name, "--quick", "--out", tmp_path], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert json.loads((tmp_path / f"{name}.json").read_text())["rows"]


@pytest.mark.parametrize("ours", [[1.2, 1.3, 1.0], [float("nan")]])
def test_a_miss_is_shown_and_fails_the_command(ours, monkeypatch, tmp_path):
    monkeypatch.setitem(REPRODUCTIONS, "made-up", lambda quick: Findings([Row("x", ours, near(1, 0.1), 1)]))
    done = CliRunner().invoke(main, ["reproduce", "made-up", "--out", tmp_path])
    assert done.exit_code == 1
    assert "MISS" in done.output
