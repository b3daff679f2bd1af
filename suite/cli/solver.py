"""The VNN-LIB standard's solver interface."""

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
    from gcnbench.core.outcome import Outcome
    from gcnbench.core.property import Property
    from gcnbench.formats.properties import Query
    from gcnbench.registry import VerifierEntry

_CAPABILITIES = {
    "onnx-opset-versions": "17 17",
    "onnx-element-types": "real",
    "onnx-operators": "Abs Add Cast Concat ConstantOfShape Div Equal Expand Gather Greater MatMul Max Min Mul Pow "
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


def one_network(context: Any, option: Any, given: tuple[str, ...]) -> str | None:
    if len(given) > 1:
        raise click.BadParameter(f"a query declares one network, but {len(given)} are given: {', '.join(given)}")
    return given[0] if given else None


def open_instance(path: Path, network: str) -> tuple["Model", "Query"]:
    """`network` is NAME=FILE, or just a file, whose own name may have an equals sign."""
    from gcnbench.core.rounding import check_range
    from gcnbench.formats.onnx_read import load_model
    from gcnbench.formats.properties import read_query

    name = ""
    file = network
    if "=" in network and not Path(network).exists():
        name, file = network.split("=", 1)
    model = load_model(file)
    with located(file):
        check_range(model)
    query = read_query(path, model)
    if name not in ("", query.network):
        raise InputError(f"{path} declares the network {query.network!r}, but --network names {name!r}")
    return model, query


def _solve(entry: "VerifierEntry", model: "Model", item: "Property", timeout: float) -> "Outcome":
    """A built-in verifier spends some of the time that is left on moving its witness away from a tie."""
    from gcnbench.batch import Batch, NativeVerifier
    from gcnbench.core.property import Properties
    from gcnbench.harness.api import answers
    from gcnbench.harness.session import Session, default_conditions
    from gcnbench.harness.thresholds import clearer_witness

    with Session(entry, model, default_conditions(1)) as session:
        deadline = time.perf_counter() + timeout
        (outcome,) = answers(session, Batch.of(model, Properties.of(model, [item]), timeout))
        if outcome.witness is not None and isinstance(session.verifier, NativeVerifier):
            seconds = min(_CLEARING_SECONDS, deadline - time.perf_counter())
            outcome = replace(outcome, witness=clearer_witness(session.verifier, model, item, outcome.witness, seconds))
    return outcome


def _safe_for_competition(outcome: "Outcome", model: "Model", item: "Property") -> "Outcome":
    """Unknown in place of a `sat` that onnxruntime rejects: VNN-COMP would replay it there, and take 150 points."""
    from gcnbench.core.outcome import Outcome, Verdict
    from gcnbench.core.rounding import holds_in_float32
    from gcnbench.formats.onnx_write import to_onnx
    from gcnbench.harness.audit import OnnxCheck

    if outcome.witness is None or holds_in_float32(model, item, outcome.witness):
        return outcome
    objection = OnnxCheck(to_onnx(model), model).objection(item, outcome.witness, strict=True)
    if objection:
        return Outcome(Verdict.UNKNOWN, note=f"sat in exact arithmetic, but so near a tie that {objection}")
    return outcome


@click.command()
@click.argument("query", type=options.PATH)
@click.option(
    "--network",
    required=True,
    multiple=True,
    callback=one_network,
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
    from gcnbench.formats.answers import write_answer
    from gcnbench.formats.files import replacing

    entry = registry.one(verifier)
    model, parsed = open_instance(query, network)
    outcome = _solve(entry, model, parsed.property, timeout or float("inf"))
    if outcome.verdict == "error":
        raise InputError(f"{entry.name} failed on {query}: {outcome.note}")
    if result_file:
        outcome = _safe_for_competition(outcome, model, parsed.property)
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
