"""The `torchassim` command. Heavy imports wait inside the commands, so that --help is quick."""

import itertools
import os
import re
import shlex
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from torchassim.data.bundled import bundled_configs


@click.group()
@click.version_option(package_name="torchassim")
def main() -> None:
    """Ensemble data assimilation that learns its error covariances and parameters."""


def _find_config(context: click.Context, parameter: click.Parameter, name: str) -> Path:
    path, bundled = Path(name), bundled_configs()
    if path.exists() and not path.is_dir():
        return path
    if name.removesuffix(".yaml") not in bundled:
        raise click.BadParameter(f"there is no file {name!r}. The bundled configs are: {', '.join(bundled)}.")
    return bundled[name.removesuffix(".yaml")]


_OVERRIDES = click.argument("overrides", nargs=-1, metavar="[KEY.PATH=VALUE]...")
_TRACEBACK = click.option("--traceback", is_flag=True, help="Show where an error was raised.")
_BUNDLED = f"CONFIG is a YAML file, or the name of a bundled one: {', '.join(bundled_configs())}."


def _takes_a_config(command: Callable[..., None]) -> Callable[..., None]:
    for decorate in (
        _TRACEBACK,
        click.option(
            "--out", required=True, type=click.Path(file_okay=False, path_type=Path), help="Folder for the results."
        ),
        _OVERRIDES,
        click.argument("config", callback=_find_config),
    ):
        command = decorate(command)
    return command


@main.command()
@click.argument("observations", type=click.Path(path_type=Path))
@_OVERRIDES
@click.option(
    "--sites", type=click.Path(exists=True, dir_okay=False, path_type=Path), help="A table of names and coordinates."
)
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), help="The config to write.  [default: NAME.yaml]"
)
@_TRACEBACK
def init(observations: Path, overrides: tuple[str, ...], sites: Path | None, out: Path | None, traceback: bool) -> None:
    """Choose a model for OBSERVATIONS, say why, and write it as a commented config.

    OBSERVATIONS is a table, a NetCDF file or a Zarr store; or several, or a pattern in quotes, that make one record.
    Options for reading it are given as in a config, such as data.missing=-9999, and are kept in the one written.
    """
    # A shell turns a bare pattern into its files.
    more = list(itertools.takewhile(lambda word: "=" not in word or Path(word).exists(), overrides))
    files, overrides = [observations, *map(Path, more)], overrides[len(more) :]
    out = out or Path(f"{_common_name(files)}.yaml")
    if out.exists():
        raise click.ClickException(f"{out} exists already. Remove it, or choose another name with --out.")
    with _plain_messages(traceback):
        from torchassim.cli.starter.config import starter_config

        text, reasons = starter_config(files, sites, overrides, out)
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(text, encoding="utf-8")
    for reason in reasons:
        click.echo(textwrap.fill(reason, 120, initial_indent="- ", subsequent_indent="  "))
    click.echo(f"Wrote {out}. Next: {shlex.join(['torchassim', 'run', str(out), '--out', f'runs/{out.stem}'])}")


@main.command(epilog=_BUNDLED)
@_takes_a_config
def run(config: Path, overrides: tuple[str, ...], out: Path, traceback: bool) -> None:
    """Run the filter that CONFIG describes. The same command again resumes."""
    with _plain_messages(traceback):
        from torchassim.cli.experiment import load_experiment

        _report(f"{load_experiment(config, overrides).run(out)!r}\n\nResults and report.png are in {out}")


@main.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("places", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The NetCDF file to write.")
@click.option("--time", "times", multiple=True, help="One of the run's times. Repeatable.  [default: all]")
@_TRACEBACK
def predict(folder: Path, places: Path, out: Path, times: tuple[str, ...], traceback: bool) -> None:
    """Estimate the field of the run in FOLDER at PLACES, a table or NetCDF file that also has their covariates."""
    if not (folder / "config.yaml").exists():
        raise click.ClickException(f"{folder} has no config.yaml. Give the folder of a `torchassim run`.")
    with _plain_messages(traceback):
        from torchassim._runtime.files import atomic
        from torchassim.cli.experiment import load_experiment

        with warnings.catch_warnings(action="ignore"):  # the run has given them already
            result = load_experiment(folder / "config.yaml").run(folder)
        are_numbers = result.to_xarray()["time"].dtype.kind in "iuf"
        found = result.predict(places, times=[float(each) if are_numbers else each for each in times] or None)
        out.parent.mkdir(parents=True, exist_ok=True)
        with atomic(out) as draft:
            found.to_netcdf(draft, engine="netcdf4", unlimited_dims=["time"])
    _report(f"Wrote {out}")


@main.command(epilog=_BUNDLED)
@_takes_a_config
def train(config: Path, overrides: tuple[str, ...], out: Path, traceback: bool) -> None:
    """Train the networks and trained numbers in CONFIG through the filter. The same command again resumes."""
    with _plain_messages(traceback):
        from torchassim.cli.experiment import load_experiment

        result = load_experiment(config, overrides, training=True).train(out)
        _report(f"{result!r}\n\nThe trained filter is {out / 'trained.yaml'}, for `torchassim run`.")


@main.command(epilog=_BUNDLED)
@_takes_a_config
@click.option(
    "--over", required=True, multiple=True, metavar="KEY.PATH=A,B,C", help="A key and its values. Repeatable."
)
def sweep(config: Path, overrides: tuple[str, ...], over: tuple[str, ...], out: Path, traceback: bool) -> None:
    """Run CONFIG for every combination of some values, and write one table. The same command again resumes."""
    with _plain_messages(traceback):
        from torchassim.cli.sweep import run_sweep

        done = run_sweep(config, overrides, over, out)
        _report(repr(done))
        if done.failures:
            _report(f"Error: {done.failures} of the runs failed.", err=True)
            raise click.exceptions.Exit(1)


@main.command()
@click.argument("names", nargs=-1, metavar="[NAME]...")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default="runs/reproductions", show_default=True
)
@click.option("--quick", is_flag=True, help="A few of the rows, or fewer seeds, held to the same targets.")
def reproduce(names: tuple[str, ...], out: Path, quick: bool) -> None:
    """Print a published table or figure beside ours, and exit with 1 on a miss.

    NAME may be `all`. Without one, the names are listed.
    """
    with _plain_messages(traceback=False):
        from torchassim._runtime.checks import require_choice
        from torchassim.reproductions import catalogue

        known, misses = list(catalogue.REPRODUCTIONS), 0
        if not names:
            click.echo("\n".join(f"{name:20}{catalogue.describe(name)}" for name in known))
        for name in known if "all" in names else [require_choice("reproduction", name, known) for name in names]:
            click.echo(f"{name}: {catalogue.describe(name)}\n")
            findings = catalogue.reproduce(name, out, quick)
            click.echo(f"{findings.table()}\n")
            misses += len(findings.misses)
    if misses:
        raise click.ClickException(f"{misses} of our figures missed their targets.")


def _common_name(files: list[Path]) -> str:
    """The name of a file; for several, or a pattern, how their names start, or else the name of their folder."""
    if len(files) == 1 and files[0].exists():
        return files[0].stem
    start = os.path.commonprefix([re.split(r"[*?\[]", file.stem)[0] for file in files])  # noqa: RUF071
    return start.rstrip("0123456789-_. ") or re.sub(r"[*?\[\]]", "", files[0].parent.name) or "record"


def _report(text: str, err: bool = False) -> None:
    """Every process of a distributed job runs the command, but one speaks for all."""
    from torchassim.runs.processes.launch import is_first

    if is_first():
        click.echo(text, err=err)


@contextmanager
def _plain_messages(traceback: bool) -> Iterator[None]:
    """Show warnings, and errors that the user can mend, as one line each."""
    from torchassim._runtime.checks import with_notes
    from torchassim.filters.faults import FilterError

    def show(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except (ValueError, TypeError, OSError, MemoryError, FloatingPointError, FilterError) as error:
            if traceback:
                raise
            raise click.ClickException(with_notes(error)) from error
