"""Solver answers as text: the VNN-LIB solver command's, and VNN-COMP's result file."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple, TextIO

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.clauses import decimal_text
from gcnbench.core.errors import BadWitness, one_line
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.formats.properties import Query, shapes

WORDS = {
    "sat": Verdict.SAT,
    "violated": Verdict.SAT,
    "unsat": Verdict.UNSAT,
    "holds": Verdict.UNSAT,
    "unknown": Verdict.UNKNOWN,
    "timeout": Verdict.TIMEOUT,
    "timed-out": Verdict.TIMEOUT,
    "unsupported": Verdict.UNSUPPORTED,
    "error": Verdict.ERROR,
}
_LINES_AT_ONCE = 2**20
_HEADER = re.compile(r"(?P<name>\S+)\s+\S+\s+\[[\d,\s]*\]")  # VNN-LIB 2.0: `flip real [3,4]`, and then the values
_PAIR = re.compile(r"\(\s*X_(\d+)\s+([^\s()]+)\s*\)")  # VNN-COMP: `(X_7 1.0)`
_FAILURE = re.compile(r"(?P<word>unsupported|error)(?:[:\s]+(?P<cause>.*))?", re.IGNORECASE)


class Answer(NamedTuple):
    verdict: Verdict
    values: Array | None = None  # of the input, after `sat`
    note: str = ""


def write_answer(out: TextIO, query: Query, model: Model, outcome: Outcome, timeout_word: str) -> None:
    """The verdict, and after `sat` every declared variable: a header, then one value a line, row-major."""
    words = {Verdict.SAT: "sat", Verdict.UNSAT: "unsat", Verdict.TIMEOUT: timeout_word}
    out.write(words.get(outcome.verdict, "unknown") + "\n")
    if outcome.witness is None:
        return
    threat = model.threat
    codes = threat.encode(outcome.witness)
    outputs = {
        "score": model.scores(outcome.witness).ravel(),
        "used": np.array(threat.used(codes, query.property.node), float),
    }
    for name, role in query.roles.items():
        shape = shapes(model)[role]
        out.write(f"{name} real [{','.join(map(str, shape))}]\n")
        if role in outputs:
            out.writelines(map(_value_line, outputs[role]))
        else:
            positions, values = threat.input_entries(codes, query.property.node)
            _write_sparse(out, math.prod(shape), positions, values)


def _value_line(value: float) -> str:
    return decimal_text(value) + "\n"


def _write_zeros(out: TextIO, count: int) -> None:
    for done in range(0, count, _LINES_AT_ONCE):
        out.write("0.0\n" * min(_LINES_AT_ONCE, count - done))


def _write_sparse(out: TextIO, size: int, positions: Array, values: Array) -> None:
    """A vector that is zero but at some rising positions. It can be far too long to hold as text."""
    written = 0
    for position, value in zip(positions.tolist(), values, strict=True):
        _write_zeros(out, position - written)
        out.write(_value_line(value))
        written = position + 1
    _write_zeros(out, size - written)


def read_answer(lines: Iterable[str], input_name: str, inputs: int) -> Answer:
    """A solver's answer, with an assignment in either syntax. Raises ValueError on anything else."""
    rest = filter(None, map(str.strip, lines))
    first = next(rest, "")
    failure = _FAILURE.fullmatch(first)
    if failure:
        cause = failure["cause"] or next(rest, "")
        return Answer(WORDS[failure["word"].lower()], note=one_line(cause))
    if first.lower() not in WORDS:
        raise ValueError(f"the answer begins with {one_line(first, 80)!r}, not with a verdict")
    verdict = WORDS[first.lower()]
    if verdict is not Verdict.SAT:
        return Answer(verdict)
    values = _read_assignment(rest, input_name, inputs)
    if values is not None and (len(values) != inputs or not np.isfinite(values).all()):
        raise BadWitness(f"the assignment does not give a number for each of the {inputs:,} inputs")
    return Answer(verdict, values)


def _read_assignment(lines: Iterator[str], input_name: str, inputs: int) -> Array | None:
    """The values that are given for the input, which may be too few. None if there is no assignment."""
    value_at: dict[int, float] = {}
    for line in lines:
        header = _HEADER.fullmatch(line)
        if header and header["name"] == input_name:
            return np.fromiter(map(float, islice(lines, inputs)), np.float64)
        if "X_" in line:
            for index, value in _PAIR.findall(line):
                value_at[int(index)] = float(value)
    if not value_at:
        return None
    return np.array([value_at[index] for index in range(inputs) if index in value_at])
