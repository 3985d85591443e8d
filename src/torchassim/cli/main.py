"""The `torchassim` command. Heavy imports wait inside the commands, so that --help is quick."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click


@click.group()
@click.version_option(package_name="torchassim")
def main() -> None:
    """Ensemble data assimilation that learns its error covariances and parameters."""


def _takes_a_config(command: Callable[..., None]) -> Callable[..., None]:
    for decorate in (
        click.option("--traceback", is_flag=True, help="Show where an error was raised."),
        click.option(
            "--out", required=True, type=click.Path(file_okay=False, path_type=Path), help="Folder for the results."
        ),
        click.argument("overrides", nargs=-1, metavar="[KEY.PATH=VALUE]..."),
        click.argument("config", type=click.Path(exists=True, dir_okay=False, path_type=Path)),
    ):
        command = decorate(command)
    return command


@main.command()
@_takes_a_config
def run(config: Path, overrides: tuple[str, ...], out: Path, traceback: bool) -> None:
    """Run the filter that CONFIG describes. The same command again resumes."""
    with _plain_messages(traceback):
        from torchassim.cli.experiment import load_experiment

        click.echo(f"{load_experiment(config, overrides).run(out)!r}\n\nResults and report.png are in {out}")


@main.command()
@_takes_a_config
def train(config: Path, overrides: tuple[str, ...], out: Path, traceback: bool) -> None:
    """Train the networks and trained numbers in CONFIG through the filter. The same command again resumes."""
    with _plain_messages(traceback):
        from torchassim.cli.experiment import load_experiment

        result = load_experiment(config, overrides, training=True).train(out)
        click.echo(f"{result!r}\n\nThe trained filter is {out / 'trained.yaml'}, for `torchassim run`.")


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
        from torchassim.numerics.checks import require_choice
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


@contextmanager
def _plain_messages(traceback: bool) -> Iterator[None]:
    """Show warnings, and errors that the user can mend, as one line each."""
    from torchassim.filters.faults import FilterError

    def show(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except (ValueError, TypeError, OSError, FloatingPointError, FilterError) as error:
            if traceback:
                raise
            raise click.ClickException(str(error)) from error
