"""Commands that run verifiers and report on them."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gcnbench.cli import options
from gcnbench.core.errors import SoundnessError, one_line

if TYPE_CHECKING:
    from gcnbench.report.document import Document


def publish(document: "Document", out: Path, keys: tuple[str, ...] | None = None) -> None:
    """Write a report, and print its tables (those in `keys`), with any faults last, where they are seen."""
    page = document.write(out)
    click.echo(f"{document.title}\n")
    for table in sorted(document.tables, key=lambda table: table.key == "faults"):
        if table.key == "faults" or (table.key != "settings" if keys is None else table.key in keys):
            click.echo(table.terminal())
    options.say(f"Report: {page}")
    if document.faults:
        raise SoundnessError(
            f"{document.faults:,} answers are contradicted or have a bad witness; see {out / 'tables' / 'faults.csv'}"
        )


def _sample(context: Any, option: Any, text: str) -> int | None:
    return None if text == "all" else options.COUNT(text, option, context)


@click.command()
@click.argument("suites", metavar="SUITE...", nargs=-1, required=True)
@options.together(options.verifiers, options.selection, options.jobs, options.data, options.out)
@click.option(
    "--onnx-checks",
    default="3",
    callback=_sample,
    metavar="N|all",
    show_default=True,
    help="Witnesses per network and verifier to run through onnxruntime too.",
)
@click.option(
    "--memory",
    type=click.IntRange(1),
    metavar="MB",
    help="Per process of an outside verifier [default: half the machine's, over the jobs].",
)
@click.option("--repeats", type=click.IntRange(1), metavar="N", help="Also time each budget on its own, N times.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask distributed scheduler.")
def run(
    suites: tuple[str, ...],
    verifiers: list[str] | None,
    jobs: int | None,
    data: Path | None,
    out: Path,
    onnx_checks: int | None,
    memory: int | None,
    repeats: int | None,
    scheduler: str | None,
    **selection: Any,
) -> None:
    """Run verifiers on suites, and compare them.

    The same command resumes a run that was cut short. For a folder, the budget and node options choose among its
    properties.
    """
    from gcnbench import registry
    from gcnbench.formats.layout import TIMINGS
    from gcnbench.harness.run import Options, distinct, execute
    from gcnbench.harness.timing import time_budgets
    from gcnbench.instances.benchmarks import Selection, open_suite
    from gcnbench.report.document import Document

    entries = registry.runnable(verifiers or registry.NATIVE)
    benchmarks = distinct(
        [b for suite in dict.fromkeys(suites) for b in open_suite(suite, data, Selection(**selection))]
    )
    how = Options(options.cores(jobs), onnx_checks, memory and memory * 2**20, scheduler)
    finished = execute(out, benchmarks, entries, how)
    if repeats:
        time_budgets(out, benchmarks, entries, repeats, how.jobs)
    document = Document()
    document.add_run(finished, list(out.glob(TIMINGS)))
    publish(document, out, ("summary", "problems", "lower_bounds", "uncertainty_regions"))


@click.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=options.FOLDER)
@click.option("--out", type=options.FOLDER, help="Where to write [default: DIR; for several, merged/ in the first].")
def report(folders: tuple[Path, ...], out: Path | None) -> None:
    """Make the tables, plots and HTML page of a run.

    Several runs are merged, and checked against each other.
    """
    from gcnbench.report.folders import build_document

    unique = list({folder.resolve(): folder for folder in folders}.values())
    publish(build_document(unique), out or (folders[0] / "merged" if len(unique) > 1 else folders[0]))


@click.command("verifiers")
@click.argument("files", nargs=-1)
def list_verifiers(files: tuple[str, ...]) -> None:
    """List the verifiers, and what those that cannot run lack.

    FILES are .py or .toml files to list as well.
    """
    from tabulate import tabulate

    from gcnbench import registry

    rows = []
    for entry in registry.find([*registry.known(), *files]):
        lack = entry.missing()
        origin = "built in, from the paper" if entry.name in registry.PAPER else entry.origin
        rows.append([entry.name, one_line(origin), one_line(f"cannot run: {lack}") if lack else "ready"])
    click.echo(tabulate(rows, ["verifier", "origin", "status"], disable_numparse=True))


@click.command("check-verifier")
@click.argument("name")
@click.option("--seed", type=options.COUNT, default=0, show_default=True, metavar="N")
@options.together(options.timeout, options.jobs)
def check_verifier(name: str, seed: int, timeout: float | None, jobs: int | None) -> None:
    """Test a verifier on tiny instances with enumerated answers.

    They include near-ties, exact ties, and counterexamples that neither gradients nor sampling find.
    """
    from tabulate import tabulate
    from tqdm import tqdm

    from gcnbench import registry
    from gcnbench.adapter import DEFAULT_TIMEOUT, Batch
    from gcnbench.harness.api import outcomes
    from gcnbench.instances.enumeration import Enumeration
    from gcnbench.instances.trials import objection, trials

    entry, tallies, failures = registry.one(name), dict[str, Counter[str]](), []
    for number, trial in enumerate(tqdm(list(trials(seed)), entry.name, leave=False, disable=None)):
        truth, batch = (
            Enumeration(trial.model),
            Batch.of(trial.model, trial.properties, timeout or DEFAULT_TIMEOUT, options.cores(jobs)),
        )
        for row, outcome in enumerate(outcomes(entry, batch, strict=False)):
            item = trial.properties[row]
            fault = objection(outcome, truth.worst(item))
            tallies.setdefault(trial.kind, Counter())[
                "failed" if fault else "decided" if outcome.verdict in ("sat", "unsat") else "left open"
            ] += 1
            if fault:
                failures.append(f"  {trial.kind} model {number}, {item}: {one_line(fault)}")
    heads = ["decided", "left open", "failed"]
    click.echo(
        tabulate([[kind, *(tally[head] for head in heads)] for kind, tally in tallies.items()], ["instances", *heads])
    )
    if failures:
        click.echo("\n".join(["", *failures[:10]]))
        raise SoundnessError(f"{entry.name} failed on {len(failures)} instances")
    decided = sum(tally["decided"] for tally in tallies.values())
    click.echo(f"\n{entry.name} passed: no answer is wrong" + ("." if decided else ", but it decided nothing."))
