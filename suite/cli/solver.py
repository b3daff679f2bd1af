"""Commands on one instance, including the VNN-LIB standard's solver interface."""

import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gcnbench.cli import options
from gcnbench.core.errors import InputError, located, one_line, say

if TYPE_CHECKING:
    from gcnbench.core.model import Model
    from gcnbench.formats.properties import Query

_CAPABILITIES = {
    "onnx-opset-versions": "17 17",
    "onnx-element-types": "real",
    "onnx-operators": "Add Cast Concat ConstantOfShape Div Expand Gather Greater MatMul Max Min Mul Pow "
    "ReduceMax ReduceSum Relu Reshape ScatterElements Sub",
    "vnnlib-versions": "2.0 2.0",
    "hidden-node-theories": "NH",
    "multiple-input-output-theories": "MIO",
    "multiple-network-theories": "SNET",
    "multiple-node-comparison-theories": "SNC",
    "arithmetic-complexity-theories": "LIN",
    "optimised-disjunctive-reasoning": "true",
    "serialise-assignments": "false",
}


_CLEARING_SECONDS = 5.0  # the most that is spent on finding a witness further from a tie


def _one_network(context: Any, option: Any, given: tuple[str, ...]) -> str | None:
    if len(given) > 1:
        raise click.BadParameter(f"a query declares one network, but {len(given)} are given: {', '.join(given)}")
    return given[0] if given else None


def _open_instance(path: Path, network: str) -> tuple["Model", "Query"]:
    from gcnbench.core.rounding import check_range
    from gcnbench.formats.onnx_read import load_model
    from gcnbench.formats.properties import read_query

    name, _, file = network.partition("=") if "=" in network and not Path(network).exists() else ("", "", network)
    model = load_model(file)
    with located(file):
        check_range(model)
    query = read_query(path, model)
    if name not in ("", query.network):
        raise InputError(f"{path} declares the network {query.network!r}, but --network names {name!r}")
    return model, query


@click.command()
@click.argument("query", type=options.PATH)
@click.option(
    "--network",
    required=True,
    multiple=True,
    callback=_one_network,
    metavar="NAME=MODEL.onnx",
    help="The native ONNX file.",
)
@click.option("--verifier", default="exact", show_default=True, metavar="NAME")
@click.option("--timeout", type=options.POSITIVE, metavar="SECONDS", help="For solving [default: none].")
@click.option("--result-file", type=options.PATH, help="Write the answer there, in VNN-COMP's words.")
def verify(query: Path, network: str, verifier: str, timeout: float | None, result_file: Path | None) -> None:
    """Answer one property, as a standard VNN-LIB solver.

    Prints sat, unsat, unknown or timed-out, and after sat the value of every variable.
    """
    from gcnbench import registry
    from gcnbench.batch import Batch, NativeVerifier
    from gcnbench.core.outcome import Outcome, Verdict
    from gcnbench.core.property import Properties
    from gcnbench.core.rounding import holds_in_float32
    from gcnbench.formats.answers import write_answer
    from gcnbench.formats.files import replacing
    from gcnbench.formats.onnx_write import to_onnx
    from gcnbench.harness.api import answers
    from gcnbench.harness.audit import OnnxCheck
    from gcnbench.harness.session import Session, default_conditions
    from gcnbench.harness.thresholds import clearer_witness

    entry, (model, parsed) = registry.one(verifier), _open_instance(query, network)
    item, limit = parsed.property, timeout or float("inf")
    with Session(entry, model, default_conditions(1)) as session:
        deadline = time.perf_counter() + limit
        (outcome,) = answers(session, Batch.of(model, Properties.of(model, [item]), limit))
        if outcome.witness is not None and isinstance(session.verifier, NativeVerifier):
            seconds = min(_CLEARING_SECONDS, deadline - time.perf_counter())
            outcome = replace(outcome, witness=clearer_witness(session.verifier, model, item, outcome.witness, seconds))
    if outcome.verdict == "error":
        raise InputError(f"{entry.name} failed on {query}: {outcome.note}")
    if result_file and outcome.witness is not None and not holds_in_float32(model, item, outcome.witness):
        doubt = OnnxCheck(to_onnx(model), model).objection(item, outcome.witness, strict=True)
        if doubt:  # VNN-COMP would replay it there, and take 150 points
            outcome = Outcome(Verdict.UNKNOWN, note=f"sat in exact arithmetic, but so near a tie that {doubt}")
    if outcome.bound is not None or outcome.note:
        say(one_line(outcome.note or f"proven lower bound on the margin: {outcome.bound:.6g}"))
    if result_file is None:
        write_answer(sys.stdout, parsed, model, outcome, "timed-out")
        return
    with replacing(result_file) as partial, partial.open("w") as stream:
        write_answer(stream, parsed, model, outcome, "timeout")


@click.command(
    context_settings={"ignore_unknown_options": True},
    epilog=f"Capabilities: {', '.join('--' + name for name in _CAPABILITIES)}",
)
@click.argument("capability")
def supports(capability: str) -> None:
    """Answer a capability query of the VNN-LIB standard."""
    name = capability.removeprefix("--").replace("inputs-output", "input-output")  # the standard has both spellings
    if name not in _CAPABILITIES:
        raise InputError(f"unknown capability {capability!r}; see `gcnbench supports --help`")
    click.echo("\n".join(_CAPABILITIES[name].split()))


@click.command()
@click.argument("suite", metavar="SUITE|QUERY")
@click.option("--node", "--nodes", type=int, metavar="N", help="The node of a SUITE, by position from 0.")
@click.option("--node-id", metavar="ID", help="Or by its id in your files.")
@click.option("--budget", "--budgets", type=options.COUNT, metavar="N", help="Its global budget [default: 10].")
@click.option(
    "--network", multiple=True, callback=_one_network, metavar="NAME=MODEL.onnx", help="The network of a QUERY file."
)
@options.together(options.local, options.flips, options.threat, options.verifiers, options.timeout, options.data)
def explain(
    suite: str, network: str | None, verifiers: list[str] | None, timeout: float | None, data: Path | None, **asked: Any
) -> None:
    """Show one instance: verdicts, witness and harmful flips."""
    from gcnbench import registry
    from gcnbench.batch import DEFAULT_TIMEOUT
    from gcnbench.core.budget import Budget
    from gcnbench.core.property import Properties
    from gcnbench.experiments.explain import explain as paragraphs
    from gcnbench.formats.folder import read_node_names
    from gcnbench.instances.benchmarks import Selection
    from gcnbench.instances.suites import only_network

    entries, names = registry.runnable(verifiers or registry.NATIVE), None
    if (
        any(value not in (None, ()) and value is not False for value in asked.values())
        if network
        else (asked["node"] is None) == (asked["node_id"] is None)
    ):
        raise InputError(
            "give a SUITE with --node or --node-id, or a QUERY file with --network, which states its node and budgets"
        )
    if network:
        model, query = _open_instance(Path(suite), network)
        item = query.property
    else:
        threat = Selection(perturb=asked["perturb"], isolate=asked["isolate"], fragile=asked["fragile"])
        benchmark = only_network(suite, data, replace(threat, fragile=()))
        names = read_node_names(Path(suite), benchmark.model.graph.node_count)
        model, stated = threat.under_threat(benchmark.model, names), benchmark.properties[0].budget
        if model.graph.perturb != stated.perturb:
            stated = Budget(0, perturb=model.graph.perturb)
        given = {"total": 10 if asked["budget"] is None else asked["budget"], "local": asked["local"]}
        given |= {"flips": asked["flips"], "isolate": threat.isolate or None}
        budget = replace(stated, **{key: value for key, value in given.items() if value is not None})
        nodes = (
            [asked["node"]]
            if asked["node_id"] is None
            else Selection(node_ids=[asked["node_id"]]).chosen_nodes(model, names)
        )
        item = Properties.sweep(model, [budget], nodes)[0]
    entries = [entry for entry in entries if verifiers or entry.serves(model)]
    for paragraph in paragraphs(model, item, entries, timeout or DEFAULT_TIMEOUT, names):
        click.echo(paragraph + "\n")
