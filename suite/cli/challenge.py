"""Commands that make and check a challenge. They are no part of `gcnbench`: run `python -m gcnbench.cli.challenge`."""

from pathlib import Path
from typing import Any

import click

from gcnbench.cli import options, run_command

_challenge = click.argument("challenge", type=click.Choice(["challenge", "challenge-2"]))


@click.group()
def main() -> None:
    """Make a challenge, take new answers into it, or prove its known answers again."""


def _model_names(context: Any, argument: Any, names: tuple[str, ...]) -> list[str]:
    """Checked here, since listing the models imports PyTorch Geometric, which `choose` does without."""
    from gcnbench.experiments.challenge.models import MODELS

    choice = click.Choice(list(MODELS))
    return [choice(name, argument, context) for name in names or MODELS]


@main.command()
@click.argument("names", nargs=-1, callback=_model_names, metavar="[NAMES]...")
@options.together(options.data, options.out)
def train(names: list[str], data: Path | None, out: Path) -> None:
    """Train the challenge's models, or those NAMES, unless the folder has them."""
    from gcnbench.experiments.challenge.models import write_model

    for name in names:
        path = out / f"{name}.npz"
        if not path.exists():
            click.echo(f"Training {name}")
            write_model(path, name, data)


@main.command()
@click.option("--tracks", callback=options.comma_list, metavar="A,B", help="[default: all]")
@click.option("--without-tools", is_flag=True, help="Leave out α,β-CROWN, nnenum, NeuralSAT and Marabou.")
@options.together(options.jobs, options.data, options.out)
def choose(tracks: list[str] | None, without_tools: bool, jobs: int | None, data: Path | None, out: Path) -> None:
    """Choose instances as for challenge-2, and write instances.csv and challenge.json. It resumes."""
    from gcnbench import registry
    from gcnbench.experiments.challenge.attempts import Attempts
    from gcnbench.experiments.challenge.choosing import OUTSIDE_TOOLS, TrackChooser
    from gcnbench.formats.known_answers import TRACKS
    from gcnbench.instances.challenge.listing import write_listing

    chosen_tracks = [click.Choice(TRACKS)(track) for track in tracks or TRACKS]
    tools = [] if without_tools else [entry.name for entry in registry.runnable(OUTSIDE_TOOLS)]
    attempts = Attempts(out, data, options.cores(jobs))
    listed = [item for track in chosen_tracks for item in TrackChooser(attempts, track, tools).listed()]
    write_listing(out, listed, {item.network.name: attempts.benchmark(item.network).model.digest for item in listed})


@main.command()
@_challenge
@click.argument("runs", metavar="RUN...", nargs=-1, required=True, type=options.FOLDER)
@options.together(options.data, options.out)
def record(challenge: str, runs: tuple[Path, ...], data: Path | None, out: Path) -> None:
    """Write the challenge's instances.csv anew, with the witnesses and proofs of these run folders."""
    from gcnbench.experiments.challenge.answers import with_answers_of_run
    from gcnbench.harness.merging import merge
    from gcnbench.harness.results import read_run
    from gcnbench.instances.challenge.listing import FOLDERS, read_digests, write_listing

    folder = FOLDERS[challenge]
    listed = with_answers_of_run(folder, data, merge([read_run(run) for run in runs]))
    write_listing(out, listed, read_digests(folder))


@main.command()
@_challenge
@click.option(
    "--verifiers", default="exact,milp", callback=options.comma_list, metavar="A,B", show_default=True, help="To run."
)
@click.option("--timeout", type=options.POSITIVE, default=300, metavar="SECONDS", show_default=True, help="Each.")
@options.together(options.jobs, options.data, options.out)
def prove(challenge: str, verifiers: list[str], timeout: float, jobs: int | None, data: Path | None, out: Path) -> int:
    """Prove every known unsat again, by each of the verifiers that it lists. It exits with 1 if a proof fails."""
    from gcnbench.experiments.challenge.answers import prove_again
    from gcnbench.instances.challenge.listing import FOLDERS

    found = prove_again(FOLDERS[challenge], data, verifiers, out, timeout, options.cores(jobs))
    failures = 0
    for listed, verdicts in found:
        for verifier, verdict in verdicts.items():
            if verdict != "unsat":
                failures += 1
                click.echo(f"{listed.known.note}: {verifier} says {verdict}")
    for verifier in verifiers:
        count = sum(verdicts.get(verifier) == "unsat" for _, verdicts in found)
        click.echo(f"{verifier} proved {count} of the {len(found)} known unsat answers again.")
    return 1 if failures else 0


if __name__ == "__main__":
    run_command(main, "python -m gcnbench.cli.challenge", None)
