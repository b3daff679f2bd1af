"""Commands that run verifiers and report on them."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gcnbench.cli import options
from gcnbench.core.errors import InputError, SoundnessError, say
from gcnbench.formats.layout import RESULTS

if TYPE_CHECKING:
    from gcnbench.harness.results import Run
    from gcnbench.report.document import Document


def publish(document: "Document", out: Path, keys: tuple[str, ...] | None = None) -> None:
    """Write a report, and print its tables (those in `keys`). Faults and lost rows end the command with an error."""
    page = document.write(out)
    click.echo(document.terminal(keys))
    say(f"Report: {page}")
    if document.banner and document.banner.faults:
        raise SoundnessError(f"the wrong answers and the witnesses against them are in {out / 'tables' / 'faults.csv'}")
    if document.cut_short:
        folder, count = next(iter(document.cut_short.items()))
        advice = "The command that made the run fills them in again"
        raise InputError(f"{folder / RESULTS}: {count:,} rows of this finished run are missing. {advice}")


def _job_count(jobs: int | None, one_at_a_time: bool, scheduler: str | None) -> int:
    cores = options.cores(None)
    if not one_at_a_time:
        return jobs or cores
    if jobs is None:
        return max(1, cores - 1)  # the harness's own work stays off the jobs' cores
    if jobs > cores and not scheduler:
        raise InputError(f"--one-at-a-time gives each job a core of its own, and there are {cores}; lower --jobs")
    return jobs


def _publish_run(finished: "Run", out: Path) -> None:
    from gcnbench.report import tiers
    from gcnbench.report.document import Document

    document = Document()
    document.add_run(finished)
    printed = [*tiers.KEYS, "problems"]
    # Instances in tiers were chosen for their answers, so their shares say nothing of a network.
    if (finished.rows.tier == "").any():
        printed += ["ranking", "summary", "changeable", "lower_bounds", "uncertainty_regions"]
    publish(document, out, tuple(printed))


def _count_or_all(context: Any, option: Any, text: str) -> int | None:
    return None if text == "all" else options.COUNT(text, option, context)


@click.command()
@click.argument("suites", metavar="SUITE...", nargs=-1, required=True)
@options.together(options.verifiers, options.selection, options.jobs, options.data, options.out)
@click.option(
    "--onnx-checks",
    default="3",
    callback=_count_or_all,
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
    **selected: Any,
) -> None:
    """Run verifiers on suites, and compare them.

    Only what the --out folder does not hold yet is run, so a run can be resumed, or given more verifiers, budgets or
    nodes. For a challenge, or a SUITE that is a folder, the budget and node options choose among its instances.
    """
    from gcnbench import registry
    from gcnbench.harness.admission import stored_name
    from gcnbench.harness.leftovers import left_open
    from gcnbench.harness.referee import DEFAULT_SECONDS
    from gcnbench.harness.results import read_run
    from gcnbench.harness.run import Options, distinct, execute
    from gcnbench.harness.timing import time_budgets
    from gcnbench.instances.benchmarks import Selection
    from gcnbench.instances.suites import all_narrowed, open_suite, sampled

    entries = registry.runnable(verifiers or registry.NATIVE)
    selection = Selection(**selected)
    benchmarks = []
    for suite in dict.fromkeys(suites):
        benchmarks += open_suite(suite, data, selection)
    benchmarks = distinct(benchmarks)
    if open_in:
        benchmarks = all_narrowed(left_open(open_in, benchmarks), selection)
        if not benchmarks:
            click.echo(f"{open_in} left none of these instances undecided, so there is nothing to run.")
            return
    if sample:
        benchmarks = sampled(benchmarks, sample, seed)

    how = Options(
        jobs=_job_count(jobs, one_at_a_time, scheduler),
        onnx_checks=onnx_checks,
        memory=None if memory is None else memory * 2**20,
        scheduler=scheduler,
        one_at_a_time=one_at_a_time,
        referee_seconds=None if no_referee else (referee_timeout or DEFAULT_SECONDS),
        fresh=fresh,
        only_able=not verifiers,
    )
    finished = execute(out, benchmarks, entries, how)
    if repeats:
        (manifest,) = finished.manifests
        as_stored = [replace(benchmark, name=stored_name(manifest, benchmark)) for benchmark in benchmarks]
        try:
            time_budgets(out, as_stored, entries, repeats, how.jobs, how.memory)
        except SoundnessError:
            _publish_run(read_run(out), out)  # the run itself is whole, so it still gets its report
            raise
        finished = read_run(out)
    _publish_run(finished, out)


@click.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=options.FOLDER)
@click.option("--out", type=options.FOLDER, help="Where to write [default: DIR; for several, merged/ in the first].")
def report(folders: tuple[Path, ...], out: Path | None) -> None:
    """Make the tables, plots and HTML page of a run.

    Several runs are merged, and checked against each other.
    """
    from gcnbench.report.folders import build_document

    unique = list({folder.resolve(): folder for folder in folders}.values())
    if out is None:
        out = folders[0] / "merged" if len(unique) > 1 else folders[0]
    publish(build_document(unique), out)
