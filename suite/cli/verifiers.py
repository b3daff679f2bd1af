"""Commands that list the verifiers, and test one."""

from collections import Counter
from typing import TYPE_CHECKING

import click

from gcnbench.cli import options
from gcnbench.core.errors import SoundnessError, one_line

if TYPE_CHECKING:
    from gcnbench.registry import VerifierEntry

_RESULTS = ("decided", "left open", "failed")
_MOST_FAILURES_SHOWN = 10


def _origin_of(entry: "VerifierEntry") -> str:
    """The manual keeps the words "built in" for the seven that run by default."""
    from gcnbench import registry

    if entry.name in registry.PAPER:
        return "built in, from the paper"
    if entry.origin == registry.BUILT_IN and entry.name not in registry.NATIVE:
        return "included, runs when named"
    return entry.origin


@click.command("verifiers")
@click.argument("files", nargs=-1)
def list_verifiers(files: tuple[str, ...]) -> None:
    """List the verifiers, and what those that cannot run lack.

    FILES are .py or .toml files to list as well.
    """
    from tabulate import tabulate

    from gcnbench import registry

    rows = []
    for entry in [*registry.known().values(), *registry.find(files)]:
        lack = entry.missing()
        status = f"cannot run: {lack}" if lack else "ready"
        rows.append([entry.name, one_line(_origin_of(entry)), one_line(status)])
    click.echo(tabulate(rows, ["verifier", "origin", "status"], disable_numparse=True))


def _run_trials(
    entry: "VerifierEntry", seed: int, timeout: float, jobs: int
) -> tuple[dict[str, Counter[str]], list[str]]:
    """The count of each result by the kind of trial, and a line for each failure."""
    from tqdm import tqdm

    from gcnbench.batch import Batch
    from gcnbench.conformance.trials import objection, trials, truth_for
    from gcnbench.harness.api import outcomes

    tallies: dict[str, Counter[str]] = {}
    failures = []
    for number, trial in enumerate(tqdm(list(trials(seed)), desc=entry.name, leave=False, disable=None)):
        truth = truth_for(trial.model)
        batch = Batch.of(trial.model, trial.properties, timeout, jobs)
        for row, outcome in enumerate(outcomes(entry, batch, strict=False)):
            item = trial.properties[row]
            fault = None if outcome.verdict == "unsupported" else objection(outcome, truth.worst(item))
            tally = tallies.setdefault(trial.kind, Counter())
            if fault:
                tally["failed"] += 1
                failures.append(f"  {trial.kind} model {number}, {item}: {one_line(fault)}")
            elif outcome.verdict in ("sat", "unsat"):
                tally["decided"] += 1
            else:
                tally["left open"] += 1
    return tallies, failures


@click.command("check-verifier")
@click.argument("name")
@click.option("--seed", type=options.COUNT, default=0, show_default=True, metavar="N")
@options.together(options.timeout, options.jobs)
def check_verifier(name: str, seed: int, timeout: float | None, jobs: int | None) -> None:
    """Test a verifier on tiny instances with enumerated answers.

    They include near-ties, exact ties, and counterexamples that neither gradients nor sampling find.
    """
    from tabulate import tabulate

    from gcnbench import registry
    from gcnbench.batch import DEFAULT_TIMEOUT

    entry = registry.one(name)
    tallies, failures = _run_trials(entry, seed, timeout or DEFAULT_TIMEOUT, options.cores(jobs))
    rows = [[kind, *(tally[result] for result in _RESULTS)] for kind, tally in tallies.items()]
    click.echo(tabulate(rows, ["instances", *_RESULTS]))
    if failures:
        click.echo("\n".join(["", *failures[:_MOST_FAILURES_SHOWN]]))
        raise SoundnessError(f"{entry.name} failed on {len(failures)} instances")
    if any(tally["decided"] for tally in tallies.values()):
        click.echo(f"\n{entry.name} passed: no answer is wrong.")
    else:
        click.echo(f"\n{entry.name} passed: no answer is wrong, but it decided nothing.")
