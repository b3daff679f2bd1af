"""Commands that make and check a challenge. They are no part of `gcnbench`: run `python -m gcnbench.cli.challenge`."""

from pathlib import Path
from typing import Any

import click

from gcnbench.cli import options, run_command

_challenge = click.argument("challenge", type=click.Choice(["challenge", "challenge-2"]))


def _verifiers(meaning: str) -> Any:
    return click.option(
        "--verifiers", default="exact,milp", callback=options.comma_list, metavar="A,B", show_default=True, help=meaning
    )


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
@click.option(
    "--tracks", callback=options.comma_list, metavar="A,B", help="The tracks to choose and list [default: all]."
)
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
    listed = [item for track in chosen_tracks for item in TrackChooser(attempts, track, tools).choose()]
    write_listing(out, listed, {item.network.name: attempts.benchmark(item.network).model.digest for item in listed})


@main.command()
@_challenge
@click.argument("runs", metavar="RUN...", nargs=-1, required=True, type=options.FOLDER)
@_verifiers("The verifiers whose unsat answers are believed. A witness counts from any verifier.")
@options.together(options.data, options.out)
def record(challenge: str, runs: tuple[Path, ...], verifiers: list[str], data: Path | None, out: Path) -> None:
    """Add the witnesses and proofs of these run folders to a copy of the challenge's listing, in --out.

    To ship it, copy the two files over those under instances/challenge/.
    """
    from gcnbench import registry
    from gcnbench.experiments.challenge.answers import with_answers_of_runs
    from gcnbench.instances.challenge.listing import FOLDERS, read_digests, read_listing, write_listing

    folder = FOLDERS[challenge]
    before = read_listing(folder)
    after = with_answers_of_runs(folder, data, runs, believed=registry.find(verifiers))
    write_listing(out, after, read_digests(folder))
    count = sum(old.known.verdict != new.known.verdict for old, new in zip(before, after, strict=True))
    click.echo(f"New answers: {count}")


@main.command()
@_challenge
@_verifiers("Each runs on the instances that list it as a prover.")
@click.option(
    "--timeout", type=options.POSITIVE, default=300, metavar="SECONDS", show_default=True, help="For each proof."
)
@options.together(options.jobs, options.data, options.out)
def prove(challenge: str, verifiers: list[str], timeout: float, jobs: int | None, data: Path | None, out: Path) -> int:
    """Prove every known unsat again, and discard any earlier run in --out. It exits with 1 if a proof fails."""
    from gcnbench.core.errors import InputError
    from gcnbench.core.outcome import Verdict
    from gcnbench.experiments.challenge.answers import prove_again
    from gcnbench.instances.challenge.listing import FOLDERS, read_listing

    found = prove_again(FOLDERS[challenge], data, verifiers, out, timeout, options.cores(jobs))
    tried = sum(bool(verdicts) for _, verdicts in found)
    if tried == 0:
        raise InputError(f"--verifiers: no known unsat of {challenge} lists {' or '.join(verifiers)}")
    failures = 0
    for listed, verdicts in found:
        for verifier, verdict in verdicts.items():
            if verdict is not Verdict.UNSAT:
                failures += 1
                click.echo(f"{listed.known.note}: {verifier} says {verdict}")
    for verifier in verifiers:
        own = [verdicts[verifier] for _, verdicts in found if verifier in verdicts]
        click.echo(f"{verifier} proved {own.count(Verdict.UNSAT)} of the {len(own)} answers that list it.")
    known = sum(bool(listed.proved_by) for listed in read_listing(FOLDERS[challenge]))
    if tried < known:
        click.echo(f"{known - tried} of the {known} known unsat answers were not tried:")
        click.echo("they list none of --verifiers, or their network was left out.")
    return 1 if failures else 0


if __name__ == "__main__":
    run_command(main, "python -m gcnbench.cli.challenge", None)
