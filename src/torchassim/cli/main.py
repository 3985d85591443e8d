"""The `torchassim` command. Heavy imports wait inside the commands, so that --help is quick."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click


@click.group()
@click.version_option(package_name="torchassim")
def main() -> None:
    """Ensemble data assimilation that learns its error covariances and parameters."""


@main.command()
@click.argument("config", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("overrides", nargs=-1, metavar="[KEY.PATH=VALUE]...")
@click.option("--out", required=True, type=click.Path(file_okay=False, path_type=Path), help="Folder for the results.")
@click.option("--traceback", is_flag=True, help="Show where an error was raised.")
def run(config: Path, overrides: tuple[str, ...], out: Path, traceback: bool) -> None:
    """Run the filter that CONFIG describes. The same command again resumes."""
    with _plain_messages(traceback):
        from torchassim.cli.experiment import load_experiment

        click.echo(f"{load_experiment(config, overrides).run(out)!r}\n\nResults and report.png are in {out}")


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
        except (ValueError, TypeError, OSError, FilterError) as error:
            if traceback:
                raise
            raise click.ClickException(str(error)) from error
