"""The commands that made the challenge. They are no part of `gcnbench`: run `python -m gcnbench.cli.challenge`."""

from pathlib import Path
from typing import Any

import click

from gcnbench.cli import options


@click.group()
def main() -> None:
    """Make a challenge: train its models, and choose its instances."""


def _model_names(context: Any, argument: Any, names: tuple[str, ...]) -> list[str]:
    """Checked here, since listing the models imports PyTorch Geometric, which `choose` does without."""
    from gcnbench.experiments.challenge_models import MODELS

    choice = click.Choice(list(MODELS))
    return [choice(name, argument, context) for name in names or MODELS]


@main.command()
@click.argument("names", nargs=-1, callback=_model_names, metavar="[NAMES]...")
@options.together(options.data, options.out)
def train(names: list[str], data: Path | None, out: Path) -> None:
    """Train the challenge's models, or those NAMES, unless the folder has them."""
    from gcnbench.experiments.challenge_models import write_model

    for name in names:
        path = out / f"{name}.npz"
        if not path.exists():
            click.echo(f"Training {name}")
            write_model(path, name, data)


@main.command()
@click.option("--attack", required=True, metavar="FILE.py", help="The gradient attack whose misses are sought.")
@options.together(options.jobs, options.data, options.out)
def choose(attack: str, jobs: int | None, data: Path | None, out: Path) -> None:
    """Choose the challenge's instances, and write instances.csv and challenge.json."""
    from gcnbench.experiments.challenge import InstanceChooser

    InstanceChooser(folder=out, data=data, jobs=options.cores(jobs)).write(attack)


if __name__ == "__main__":
    main()
