"""Commands for the paper's experiments."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from gcnbench.cli import benchmarking, options
from gcnbench.core.errors import InputError

_PARTS = ("tightness", "runtime", "collective", "training")


def _chosen(option: str, given: list[str] | None, allowed: Sequence[str]) -> list[str]:
    """Those that the option names, or else all, in the order of `allowed`."""
    if given is None:
        return list(allowed)
    unknown = set(given) - set(allowed)
    if unknown:
        raise InputError(f"{option} takes {', '.join(allowed)}, not {min(unknown)!r}")
    return [name for name in allowed if name in given]


@click.command()
@click.option("--only", callback=options.comma_list, metavar="A,B", help=f"Some of {', '.join(_PARTS)}.")
@click.option("--graphs", callback=options.comma_list, metavar="A,B", help="Some of citeseer, cora_ml, pubmed.")
@click.option("--exact", is_flag=True, help="Add the exact verifier to the tightness tables, at 5 s an instance.")
@click.option("--quick", is_flag=True, help="A reduced version that takes about 10 minutes.")
@click.option("--seeds", type=click.IntRange(1), metavar="N", help="Of the training table [default: 5; quick: 1].")
@click.option("--repeats", type=click.IntRange(1), metavar="N", help="Of each timing [default: 3; quick: 1].")
@options.together(options.jobs, options.data, options.out)
def paper(
    only: list[str] | None,
    graphs: list[str] | None,
    exact: bool,
    quick: bool,
    seeds: int | None,
    repeats: int | None,
    jobs: int | None,
    data: Path | None,
    out: Path,
) -> None:
    """Regenerate the paper's tables and plots.

    The same command resumes, and further parts and graphs can be added to the same folder.
    """
    parts = _chosen("--only", only, _PARTS)
    if exact:
        parts.append("exact")

    from gcnbench.experiments.paper import Paper
    from gcnbench.instances.builtin import GRAPHS
    from gcnbench.report.folders import build_document

    if seeds is None:
        seeds = 1 if quick else 5
    if repeats is None:
        repeats = 1 if quick else 3
    graphs = _chosen("--graphs", graphs, GRAPHS)
    experiments = Paper(
        folder=out, data=data, jobs=options.cores(jobs), quick=quick, seeds=seeds, repeats=repeats, graphs=graphs
    )
    experiments.run(parts)
    benchmarking.publish(build_document([out]), out)


@click.command()
@click.argument("suite")
@click.option("--verifier", default="poly-topk", show_default=True, metavar="NAME", help="Finds each node's limit.")
@options.together(options.flips, options.budgets("0-1000:20"))
@click.option("--local", type=options.COUNT, metavar="N", help="Most flips at one node [default: no limit].")
@click.option(
    "--solver-seconds", type=options.POSITIVE, metavar="SECONDS", help="Per budget; stopping early stays valid."
)
@options.together(options.timeout, options.no_referee, options.jobs, options.data, options.out)
def collective(
    suite: str, verifier: str, no_referee: bool, jobs: int | None, data: Path | None, out: Path, **given: Any
) -> None:
    """Certify all nodes against one shared perturbation."""
    from gcnbench import registry
    from gcnbench.experiments.collective import CollectiveSetup, certify_collectively
    from gcnbench.instances.suites import only_network
    from gcnbench.report.collective import collective_items, read_curve
    from gcnbench.report.document import Document
    from gcnbench.report.wording import network_name

    entry = registry.one(verifier)
    benchmark = only_network(suite, data)
    if benchmark.model.graph.is_pooled:
        raise InputError(f"{suite}: the collective certificate is about the nodes of one graph, not about whole graphs")
    settings = CollectiveSetup(**options.without_unset(given))
    name = network_name(benchmark.name, benchmark.about)
    certify_collectively(out, name, benchmark.model, entry, settings, jobs=options.cores(jobs), referee=not no_referee)
    compare = "builtin" in benchmark.about and settings.local is None
    benchmarking.publish(Document(items=collective_items(read_curve(out), compare)), out)
