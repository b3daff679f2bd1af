"""Commands that run verifiers and report on them."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gcnbench.cli import options
from gcnbench.core.errors import InputError, SoundnessError, one_line, say
from gcnbench.formats.layout import RESULTS

if TYPE_CHECKING:
    from gcnbench.report.document import Document


def publish(document: "Document", out: Path, keys: tuple[str, ...] | None = None) -> None:
    """Write a report, and print its tables (those in `keys`). Faults and lost rows end the command with an error."""
    page = document.write(out)
    click.echo(document.terminal(keys))
    say(f"Report: {page}")
    if document.banner and document.banner.faults:
        raise SoundnessError(f"the wrong answers and the witnesses against them are in {out / 'tables' / 'faults.csv'}")
    for folder, count in document.cut_short.items():
        advice = "The command that made the run fills them in again"
        raise InputError(f"{folder / RESULTS}: {count:,} rows of this finished run are missing. {advice}")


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
@click.option("--one-at-a-time", is_flag=True, help="Give every verifier one instance at a time, on one core.")
@options.no_referee
@click.option("--referee-timeout", type=options.POSITIVE, metavar="SECONDS", help="Per instance [default: 5].")
@click.option("--sample", type=click.IntRange(1), metavar="N", help="Only N instances, drawn at random.")
@click.option("--seed", type=options.COUNT, default=0, show_default=True, metavar="N", help="Of the sample.")
@click.option("--open-in", type=options.FOLDER, metavar="RUN", help="Only the instances that this run left undecided.")
@click.option("--fresh", is_flag=True, help="Discard the results that the folder holds, and start again.")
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
    one_at_a_time: bool,
    no_referee: bool,
    referee_timeout: float | None,
    sample: int | None,
    seed: int,
    open_in: Path | None,
    fresh: bool,
    **asked: Any,
) -> None:
    """Run verifiers on suites, and compare them.

    Only what the --out folder does not hold yet is run, so a run can be resumed, or given more verifiers, budgets or
    nodes. For `challenge`, or a SUITE that is a folder, the budget and node options choose among its instances.
    """
    from gcnbench import registry
    from gcnbench.harness.leftovers import left_open
    from gcnbench.harness.referee import DEFAULT_SECONDS
    from gcnbench.harness.results import read_run
    from gcnbench.harness.run import Options, distinct, execute
    from gcnbench.harness.timing import time_budgets
    from gcnbench.instances.benchmarks import Selection
    from gcnbench.instances.suites import narrowed, open_suite, sampled
    from gcnbench.report import tiers
    from gcnbench.report.document import Document

    entries, selection = registry.runnable(verifiers or registry.NATIVE), Selection(**asked)
    benchmarks = distinct([b for suite in dict.fromkeys(suites) for b in open_suite(suite, data, selection)])
    if open_in:
        benchmarks = [kept for b in left_open(open_in, benchmarks) if len((kept := narrowed(b, selection)).properties)]
        if not benchmarks:
            click.echo(f"{open_in} left none of these instances undecided, so there is nothing to run.")
            return
    if sample:
        benchmarks = sampled(benchmarks, sample, seed)
    cores = options.cores(None)
    if one_at_a_time and not scheduler and (jobs or 0) > cores:
        raise InputError(f"--one-at-a-time gives each job a core of its own, and there are {cores}; lower --jobs")
    jobs = jobs or (max(1, cores - 1) if one_at_a_time else cores)  # the harness's own work stays off their cores
    referee_seconds = None if no_referee else referee_timeout or DEFAULT_SECONDS
    memory = memory and memory * 2**20
    how = Options(jobs, onnx_checks, memory, scheduler, one_at_a_time, referee_seconds, fresh, only_able=not verifiers)
    finished = execute(out, benchmarks, entries, how)
    if repeats:
        time_budgets(out, benchmarks, entries, repeats, jobs)
        finished = read_run(out)
    document = Document()
    document.add_run(finished)
    whole = ("ranking", "summary", "changeable", "lower_bounds", "uncertainty_regions")
    # Instances in tiers were chosen for their answers, so their shares say nothing of a network.
    publish(document, out, (*tiers.KEYS, "problems", *whole * bool((finished.rows.tier == "").any())))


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
    from gcnbench.batch import DEFAULT_TIMEOUT, Batch
    from gcnbench.conformance.enumeration import Enumeration
    from gcnbench.conformance.trials import objection, trials
    from gcnbench.harness.api import outcomes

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
