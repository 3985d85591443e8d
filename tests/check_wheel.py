"""Build the wheel, install it outside the checkout, and run a first job there as a new user would.

The new environment borrows this one's dependencies, so nothing is downloaded. An optional argument is a requirement
to install in place of the wheel, such as git+file:///path/to/torchassim.
"""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check(folder, requirement):
    def run(*command):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return subprocess.run(
            command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    if requirement is None:
        # By way of the source archive, so that it is checked too.
        run(
            sys.executable,
            "-c",
            f"import os, hatchling.build as b; os.chdir({str(ROOT)!r}); b.build_sdist({str(folder)!r})",
        )
        pip = ["-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]
        run(sys.executable, *pip, *folder.glob("*.tar.gz"))
        (requirement,) = folder.glob("*.whl")

    venv.create(folder / "env", symlinks=True)
    python, command = folder / "env/bin/python", folder / "env/bin/torchassim"
    packages = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip())
    # A folder named in a .pth file lends its packages, but not its own .pth files, which lead to the checkout.
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--ignore-installed",
        requirement,
    )
    assert Path(run(python, "-c", "import torchassim; print(torchassim.__file__)").strip()).is_relative_to(packages)
    for source in (ROOT / "src").rglob("*.*"):  # type stubs and C++ too
        assert source.suffix == ".pyc" or (packages / source.relative_to(ROOT / "src")).exists(), source

    listed = run(command, "run", "--help")
    assert all(config.stem in listed for config in (ROOT / "configs").glob("*.yaml"))
    print(run(command, "run", "nile", "filter.members=50", "filter.learners=[{type: Laplace}]", "--out", "nile"))
    summary = json.loads((folder / "nile/summary.json").read_text())
    error = summary["parameters"]["observation_error.variance"]
    assert summary["cycles"] == 100
    assert error["q025"] < 15099 < error["q975"]  # its maximum-likelihood value
    assert all((folder / "nile" / name).stat().st_size for name in ("results.nc", "report.png"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        check(Path(temporary).resolve(), sys.argv[1] if sys.argv[1:] else None)
