"""Native VNN-LIB 2.0 properties: upper limits on the output `used`, and one `or` of comparisons between scores.

`vnnlib_syntax.py` turns the text into inequalities, and this module reads their meaning.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import vnnlib

from gcnbench.core.clauses import Limit, any_of, decimal_text
from gcnbench.core.errors import InputError, located, one_line
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.core.threat import Threat
from gcnbench.formats.text import read_text
from gcnbench.formats.vnnlib_syntax import Inequality, Variable, as_inequality, line_of, operands, parse

MAX_PROPERTY_BYTES = 2**20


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


# ---- Writing


def _limit_text(limit: Limit) -> str:
    entries = " ".join(f"used[{entry}]" for entry in limit.entries)
    total = entries if len(limit.entries) == 1 else f"(+ {entries})"
    return f"(<= {total} {decimal_text(limit.most)})"


def property_text(model: Model, item: Property) -> str:
    size = {role: ",".join(map(str, shape)) for role, shape in shapes(model).items()}
    threat = model.threat
    own = f"score[{item.node},{item.label}]"
    violations = [f"(>= score[{item.node},{rival}] {own})" for rival in item.rivals]
    if not violations:  # without a rival there is none, which takes a comparison that is always false
        violations = [f"(> {own} {own})"]
    assertions = [*map(_limit_text, threat.limits(item)), any_of(violations)]
    return (
        "(vnnlib-version <2.0>)\n(declare-network gcn\n"
        f"  (declare-input {threat.input_name} real [{size[threat.input_name]}])\n"
        f"  (declare-output score real [{size['score']}])\n"
        f"  (declare-output used real [{size['used']}]))\n"
    ) + "".join(f"(assert {assertion})\n" for assertion in assertions)


# ---- Reading


class _Violation(NamedTuple):
    node: int
    label: int
    rivals: tuple[int, ...]


def read_query(path: Path, model: Model) -> Query:
    text = read_text(path, MAX_PROPERTY_BYTES)
    with located(path):
        tree = parse(text)
        if len(tree.networks) != 1:
            raise InputError(f"it declares {len(tree.networks)} networks, not one")
        (network,) = tree.networks
        roles = _declared_roles(network, model)
        reader = _AssertionReader(roles, model.threat)
        for assertion in tree.assertions:
            for clause in operands(assertion.expr, vnnlib.And):
                try:
                    reader.read(clause)
                except InputError as error:
                    place = f"line {line_of(clause)}"
                    raise InputError(f"{place}: {one_line(clause, 120)} is not supported: {error}") from None
        return Query(network.name, roles, reader.finish())


def _declared_roles(network: Any, model: Model) -> dict[str, str]:
    """The role of each variable, by name. The names are free, so it follows from the order of declaration."""
    if len(network.inputs) != 1 or len(network.outputs) != 2 or network.hidden:
        raise InputError("a native property declares one input, two outputs and no hidden nodes")
    if [len(output.shape) for output in network.outputs] == [1, 2]:
        raise InputError("the outputs must be declared in the network's order: first the scores, and then the counts")
    roles = {}
    for (role, shape), declared in zip(shapes(model).items(), [*network.inputs, *network.outputs], strict=True):
        if list(declared.shape) != shape:
            raise InputError(f"{declared.name} has shape {declared.shape}, but the network's is {shape}")
        if declared.dtype != vnnlib.DType.Real:  # type: ignore[attr-defined]
            raise InputError(f"{declared.name} must have the type real, in lower case: verdicts are about real numbers")
        roles[declared.name] = role
    return roles


class _AssertionReader:
    """Collects the limits and the one violation from clauses that must all hold."""

    def __init__(self, roles: dict[str, str], threat: Threat) -> None:
        self.roles = roles
        self.threat = threat
        self.limits: list[Limit] = []
        self.violation: _Violation | None = None

    def read(self, clause: Any) -> None:
        cases = [as_inequality(case, self.roles) for case in operands(clause, vnnlib.Or)]
        roles = {variable.role for case in cases for variable in case.terms}
        if roles == {"used"} and len(cases) == 1:
            limit = _as_limit(cases[0])
            self.threat.check_limit(limit)
            self.limits.append(limit)
        elif roles == {"score"}:
            violation = _as_violation(cases)
            if self.violation not in (None, violation):
                raise InputError("it is a second condition on the scores; rival classes belong in one `or`")
            self.violation = violation
        else:
            raise InputError("an assertion must limit `used`, or compare the scores of one node")

    def finish(self) -> Property:
        if self.violation is None:
            raise InputError("no assertion compares the scores of a node")
        node, label, rivals = self.violation
        return Property(node, label, rivals, self.threat.budget_within(self.limits, node))


def _as_limit(inequality: Inequality) -> Limit:
    coefficients = set(inequality.terms.values())
    if len(coefficients) != 1 or min(coefficients) <= 0:
        raise InputError("only upper limits on an entry of `used`, or on a plain sum of entries, are known")
    (coefficient,) = coefficients
    most = -inequality.constant / coefficient
    entries = sorted(variable.indices[0] for variable in inequality.terms)
    return Limit(tuple(entries), most, inequality.strict)


def _is_self_comparison(case: Inequality) -> bool:
    """`score > score`, which is never true. It names the node and the label of a property without rivals."""
    return case.strict and case.constant == 0 and list(case.terms.values()) == [0]


def _label_and_rival(case: Inequality) -> tuple[Variable, Variable]:
    """The two scores of `label - rival <= 0`, or of a positive multiple of that."""
    if case.strict:
        raise InputError("a tie is a violation, so a rival is compared with >=, not >")
    coefficients = list(case.terms.values())
    are_opposite = len(coefficients) == 2 and sum(coefficients) == 0 and 0 not in coefficients
    if case.constant != 0 or not are_opposite:
        raise InputError("each case must say that a rival's score is at least the label's")
    rival, label = sorted(case.terms, key=lambda variable: case.terms[variable])
    return label, rival


def _as_violation(cases: list[Inequality]) -> _Violation:
    label_scores = set()  # these two hold (node, class)
    rival_scores = set()
    for case in cases:
        if _is_self_comparison(case):
            (label_score,) = case.terms
        else:
            label_score, rival_score = _label_and_rival(case)
            rival_scores.add(rival_score.indices)
        label_scores.add(label_score.indices)
    nodes = {node for node, _ in label_scores | rival_scores}
    if len(label_scores) != 1 or len(nodes) != 1:
        raise InputError("all cases must be about one node and one label")
    node, label = label_scores.pop()
    return _Violation(node, label, tuple(sorted(rival for _, rival in rival_scores)))
