"""Native VNN-LIB 2.0 properties. The standard's own parser reads the text; this module reads the meaning."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate
from pathlib import Path
from typing import Any

import vnnlib

from gcnbench.core.clauses import Limit, any_of
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.core.threat import Threat
from gcnbench.formats.text import read_text

MAX_PROPERTY_BYTES = 2**20
MAX_NESTING = 64
# The parser recurses once per item of a list too.
MAX_TOKENS = 50_000

Variable = tuple[str, tuple[int, ...]]  # its role (flip, score or used) and its indices
_CONSTANT: Variable = ("", ())


@dataclass(frozen=True)
class Query:
    network: str
    roles: dict[str, str]  # of the variables, by name, in the order of declaration
    property: Property


def shapes(model: Model) -> dict[str, list[int]]:
    """Of the network's input and outputs, by their roles."""
    threat = model.threat
    return {
        threat.input_name: list(threat.input_shape),
        "score": [model.target_count, model.class_count],
        "used": [len(threat.used_names)],
    }


def _limit_text(limit: Limit) -> str:
    entries = " ".join(f"used[{entry}]" for entry in limit.entries)
    total = entries if len(limit.entries) == 1 else f"(+ {entries})"
    return f"(<= {total} {limit.most}.0)"


def property_text(model: Model, item: Property) -> str:
    size = {role: ",".join(map(str, shape)) for role, shape in shapes(model).items()}
    threat = model.threat
    own = f"score[{item.node},{item.label}]"
    violations = [f"(>= score[{item.node},{rival}] {own})" for rival in item.rivals]
    if not violations:  # without a rival there is none, which takes a comparison that is always false
        violations = [f"(> {own} {own})"]
    assertions = [*map(_limit_text, threat.limits(item.budget)), any_of(violations)]
    return (
        "(vnnlib-version <2.0>)\n(declare-network gcn\n"
        f"  (declare-input {threat.input_name} real [{size[threat.input_name]}])\n"
        f"  (declare-output score real [{size['score']}])\n"
        f"  (declare-output used real [{size['used']}]))\n"
    ) + "".join(f"(assert {assertion})\n" for assertion in assertions)


def read_query(path: Path, model: Model) -> Query:
    text = read_text(path, MAX_PROPERTY_BYTES)
    with located(path):
        query = _parse(text)
        if len(query.networks) != 1:
            raise InputError(f"it declares {len(query.networks)} networks, not one")
        variables = _declarations(query.networks[0], model)
        reader = _Reader(variables, model.threat)
        for assertion in query.assertions:
            for part in _flatten(assertion.expr, vnnlib.And):
                try:
                    reader.read(part)
                except InputError as error:
                    raise InputError(f"line {_line(part)}: {one_line(part, 120)} is not supported: {error}") from None
        return Query(query.networks[0].name, variables, reader.finish())


def _parse(text: str) -> Any:
    text = re.sub(r";.*", "", text) + "\n"
    if not text.isascii():
        line = next(number for number, row in enumerate(text.split("\n"), 1) if not row.isascii())
        raise InputError(f"line {line}: a character outside ASCII stands outside a comment")
    if max(accumulate(1 if c == "(" else -1 for c in re.findall(r"[()]", text)), default=0) > MAX_NESTING:
        raise InputError(f"its brackets nest deeper than the limit of {MAX_NESTING}")
    if len(text) > MAX_TOKENS and len(re.findall(r"[^\s(),]+", text)) > MAX_TOKENS:
        raise InputError(f"it has more than the limit of {MAX_TOKENS:,} words; a portable property is for other tools")
    try:
        return vnnlib.parse_query_string(text)
    except (vnnlib.VNNLibException, IndexError, ValueError, RuntimeError) as error:
        try:
            first = json.loads(str(error))["errors"][0]
            cause = f"line {first['line']}: {first['message']} {first['offendingSymbol']!r}. {first['hint']}"
        except (ValueError, LookupError):
            cause = str(error) if isinstance(error, vnnlib.VNNLibException) else "a number is out of range"
            cause += " (keywords are lower case; is the file complete?)" * ("syntax" in cause)
        raise InputError(f"not valid VNN-LIB 2.0: {one_line(cause)}") from None


def _declarations(network: Any, model: Model) -> dict[str, str]:
    if len(network.inputs) != 1 or len(network.outputs) != 2 or network.hidden:
        raise InputError("a native property declares one input, two outputs and no hidden nodes")
    if [len(output.shape) for output in network.outputs] == [1, 2]:
        raise InputError("the outputs must be declared in the network's order: first the scores, and then the counts")
    variables = {}
    for role, declared in zip(shapes(model), [*network.inputs, *network.outputs], strict=True):
        if list(declared.shape) != shapes(model)[role]:
            raise InputError(f"{declared.name} has shape {declared.shape}, but the network's is {shapes(model)[role]}")
        if declared.dtype != vnnlib.DType.Real:  # type: ignore[attr-defined]
            raise InputError(f"{declared.name} must have the type real, in lower case: verdicts are about real numbers")
        variables[declared.name] = role
    return variables


def _line(node: Any) -> int:
    return node.line if hasattr(node, "line") else _line(node.children()[0])


def _flatten(expression: Any, connective: Any) -> Iterator[Any]:
    """An `and` or an `or` of one thing is that thing, as in VNN-COMP's usual `(or (and a) (and b))`."""
    lone = isinstance(expression, vnnlib.And | vnnlib.Or) and len(expression.children()) == 1
    if lone or isinstance(expression, connective):
        for argument in expression.children():
            yield from _flatten(argument, connective)
    else:
        yield expression


class _Reader:
    def __init__(self, roles: dict[str, str], threat: Threat) -> None:
        self.roles = roles
        self.threat = threat
        self.limits: list[Limit] = []
        self.violation: tuple[int, int, tuple[int, ...]] | None = None

    def _linear(self, node: Any) -> dict[Variable, Fraction]:
        """Coefficients by variable, exactly. Those that cancel stay in, as zeros."""
        if isinstance(node, vnnlib.Var):
            return {(self.roles[node.name], tuple(node.indices)): Fraction(1)}
        if hasattr(node, "lexeme"):
            if len(node.lexeme) > 100 or re.search(r"[eE][+-]?\d{4}", node.lexeme):
                raise InputError("a number is too long")
            return {_CONSTANT: Fraction(node.lexeme)}
        parts = [self._linear(child) for child in node.children()]
        if isinstance(node, vnnlib.Multiply):
            varying = [part for part in parts if part.keys() != {_CONSTANT}]
            if len(varying) > 1 or len(parts) > 8:
                raise InputError("it is not linear, or has too many factors")
            factor = math.prod(part[_CONSTANT] for part in parts if part.keys() == {_CONSTANT})
            return _combine(varying or [{_CONSTANT: Fraction(1)}], [factor])
        if isinstance(node, vnnlib.Plus):
            return _combine(parts, [1] * len(parts))
        if isinstance(node, vnnlib.Negate | vnnlib.Minus):
            return _combine(parts, [1 if len(parts) > 1 else -1] + [-1] * (len(parts) - 1))
        raise InputError(f"the expression {type(node).__name__} is unknown")

    def _at_most_zero(self, node: Any) -> tuple[dict[Variable, Fraction], Fraction, bool]:
        """The comparison as `terms + constant <= 0`, or `< 0` if it is strict."""
        if not isinstance(
            node, vnnlib.LessEqual | vnnlib.LessThan | vnnlib.GreaterEqual | vnnlib.GreaterThan | vnnlib.Equal
        ):
            raise InputError(f"{type(node).__name__} has no meaning here")
        sign = -1 if isinstance(node, vnnlib.GreaterEqual | vnnlib.GreaterThan) else 1
        terms = _combine([self._linear(node.lhs), self._linear(node.rhs)], [sign, -sign])
        constant = terms.pop(_CONSTANT, Fraction(0))
        if isinstance(node, vnnlib.Equal):  # a count that equals 0 is at most 0
            if constant or any(role != "used" for role, _ in terms) or len(set(terms.values())) != 1:
                raise InputError("the only equality with a meaning sets a count of flips to 0")
            terms = {variable: abs(factor) for variable, factor in terms.items()}
        return terms, constant, isinstance(node, vnnlib.LessThan | vnnlib.GreaterThan)

    def read(self, part: Any) -> None:
        cases = [self._at_most_zero(case) for case in _flatten(part, vnnlib.Or)]
        roles = {role for terms, _, _ in cases for role, _ in terms}
        if roles == {"used"} and len(cases) == 1:
            self._read_limit(*cases[0])
        elif roles == {"score"}:
            self._read_violation(cases)
        else:
            raise InputError("an assertion must limit `used`, or compare the scores of one node")

    def _read_limit(self, terms: dict[Variable, Fraction], constant: Fraction, strict: bool) -> None:
        factors = set(terms.values())
        if len(factors) != 1 or min(factors) <= 0:
            raise InputError("only upper limits on an entry of `used`, or on a plain sum of entries, are known")
        limit = Limit(tuple(sorted(index for _, (index,) in terms)), -constant / factors.pop(), strict)
        if limit.most < 0 or (limit.most == 0 and strict):
            raise InputError("the budget is negative")
        self.threat.check_limit(limit)
        self.limits.append(limit)

    def _read_violation(self, cases: list[tuple[dict[Variable, Fraction], Fraction, bool]]) -> None:
        owners, rivals = set(), set()
        for terms, constant, strict in cases:
            if strict and not constant and list(terms.values()) == [0]:
                owners.add(next(iter(terms))[1])
                continue
            if strict:
                raise InputError("a tie is a violation, so a rival is compared with >=, not >")
            if constant or len(terms) != 2 or sum(terms.values()) or not any(terms.values()):
                raise InputError("each case must say that a rival's score is at least the label's")
            rival, owner = (indices for _, indices in sorted(terms, key=terms.__getitem__))
            owners.add(owner)
            rivals.add(rival)
        if len(owners) != 1 or len({indices[0] for indices in owners | rivals}) != 1:
            raise InputError("all cases must be about one node and one label")
        node, label = owners.pop()
        violation = node, label, tuple(sorted(rival for _, rival in rivals))
        if self.violation not in (None, violation):
            raise InputError("it is a second condition on the scores; rival classes belong in one `or`")
        self.violation = violation

    def finish(self) -> Property:
        if self.violation is None:
            raise InputError("no assertion compares the scores of a node")
        return Property(*self.violation, self.threat.budget_within(self.limits))


def _combine(parts: list[dict[Variable, Fraction]], factors: list[Any]) -> dict[Variable, Fraction]:
    total: dict[Variable, Fraction] = defaultdict(Fraction)
    for part, factor in zip(parts, factors, strict=True):
        for variable, coefficient in part.items():
            total[variable] += factor * coefficient
    return dict(total)
