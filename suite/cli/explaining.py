"""The command that shows one instance."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gcnbench.cli import options
from gcnbench.cli.solver import one_network, open_instance
from gcnbench.core.errors import InputError

if TYPE_CHECKING:
    from gcnbench.core.budget import Budget, Flips
    from gcnbench.core.model import Model
    from gcnbench.core.property import Property
    from gcnbench.core.threat import Perturb


@dataclass(frozen=True)
class _InstanceOptions:
    """The options that state an instance of a suite. The defaults are what click gives for those not set."""

    node: int | None = None
    node_id: str | None = None
    budget: float | None = None
    local: int | None = None
    flips: "Flips | None" = None
    perturb: "Perturb | None" = None
    isolate: bool = False
    fragile: tuple[str, ...] = ()
    clip: tuple[float, float] | None = None
    reach: int | None = None
    by_degree: bool = False

    def applied_to(self, budget: "Budget", usual_total: float) -> "Budget":
        changes = options.without_unset(
            {"local": self.local, "flips": self.flips, "clip": self.clip, "reach": self.reach}
        )
        if self.isolate:
            changes["isolate"] = True
        return replace(budget, total=usual_total if self.budget is None else self.budget, **changes)


def _instance_of_suite(
    suite: str, data: Path | None, asked: _InstanceOptions
) -> tuple["Model", "Property", list[str] | None]:
    """The model, the property, and the nodes' ids if the suite has any."""
    from gcnbench.core.budget import Budget
    from gcnbench.core.property import Properties
    from gcnbench.formats.folder import read_node_names
    from gcnbench.instances.benchmarks import Selection
    from gcnbench.instances.suites import only_network

    selection = Selection(perturb=asked.perturb, isolate=asked.isolate)
    benchmark = only_network(suite, data, selection)
    selection = replace(selection, fragile=asked.fragile, by_degree=asked.by_degree, local=asked.local)
    names = read_node_names(Path(suite), benchmark.model.graph.node_count)
    model = selection.under_threat(benchmark.model, names)

    # What the options leave open is as in the suite's own budgets, unless those are for another threat.
    budget = benchmark.properties[0].budget
    if budget.perturb != model.graph.perturb:
        budget = Budget(0, perturb=model.graph.perturb)
    budget = asked.applied_to(budget, model.threat.usual_total)
    nodes: Any = [asked.node]
    if asked.node_id is not None:
        nodes = Selection(node_ids=[asked.node_id]).chosen_nodes(model, names)
    return model, Properties.sweep(model, [budget], nodes)[0], names


@click.command()
@click.argument("suite", metavar="SUITE|QUERY")
@click.option(
    "--node", "--nodes", "--targets", type=int, metavar="N", help="The node or graph of a SUITE, by position from 0."
)
@click.option("--node-id", metavar="ID", help="Or by its id in your files.")
@click.option(
    "--budget",
    "--budgets",
    callback=options.one_budget,
    metavar="N",
    help="Its global budget [default: 10], or radius [0.01].",
)
@click.option(
    "--network", multiple=True, callback=one_network, metavar="NAME=MODEL.onnx", help="The network of a QUERY file."
)
@options.together(options.local, options.flips, options.threat, options.verifiers, options.timeout, options.data)
def explain(
    suite: str, network: str | None, verifiers: list[str] | None, timeout: float | None, data: Path | None, **given: Any
) -> None:
    """Show one instance: verdicts, witness and harmful flips."""
    from gcnbench import registry
    from gcnbench.batch import DEFAULT_TIMEOUT
    from gcnbench.experiments.explain import explain as paragraphs

    entries = registry.runnable(verifiers or registry.NATIVE)
    asked = _InstanceOptions(**given)
    names_one_node = (asked.node is None) != (asked.node_id is None)
    if network and asked == _InstanceOptions():
        model, query = open_instance(Path(suite), network)
        item = query.property
        names = None
    elif not network and names_one_node:
        model, item, names = _instance_of_suite(suite, data, asked)
    else:
        raise InputError(
            "give a SUITE with --node or --node-id, or a QUERY file with --network, which states its node and budgets"
        )
    if not verifiers:
        entries = [entry for entry in entries if entry.serves(model)]
    for paragraph in paragraphs(model, item, entries, timeout or DEFAULT_TIMEOUT, names):
        click.echo(paragraph + "\n")
