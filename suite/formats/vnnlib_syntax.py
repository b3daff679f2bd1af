"""VNN-LIB 2.0 text as linear inequalities, exactly. The standard's own parser reads it, within limits set here."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from itertools import accumulate
from typing import Any, NamedTuple

import vnnlib

from gcnbench.core.errors import InputError, one_line

# The parser recurses for each bracket, and once per item of a list too.
MAX_NESTING = 64
MAX_TOKENS = 50_000
_MAX_FACTORS = 8
_MAX_NUMBER_LENGTH = 100


class Variable(NamedTuple):
    """One entry of the network's input or outputs."""

    role: str  # the input's name, `score` or `used`
    indices: tuple[int, ...]


_ONE = Variable("", ())  # its coefficient is the constant term
Linear = dict[Variable, Fraction]  # the coefficient of each. Those that cancel stay in, as zeros


class Inequality(NamedTuple):
    """`terms + constant <= 0`, or `< 0` if it is strict."""

    terms: Linear
    constant: Fraction
    strict: bool


# ---- Parsing


def parse(text: str) -> Any:
    """The parser's own tree of a query."""
    text = re.sub(r";.*", "", text) + "\n"  # without its comments
    _check_limits(text)
    try:
        return vnnlib.parse_query_string(text)
    except (vnnlib.VNNLibException, IndexError, ValueError, RuntimeError) as error:
        raise InputError(f"not valid VNN-LIB 2.0: {one_line(_cause_of(error))}") from None


def _check_limits(text: str) -> None:
    if not text.isascii():
        line = next(number for number, row in enumerate(text.split("\n"), 1) if not row.isascii())
        raise InputError(f"line {line}: a character outside ASCII stands outside a comment")
    depths = accumulate(1 if bracket == "(" else -1 for bracket in re.findall(r"[()]", text))
    if max(depths, default=0) > MAX_NESTING:
        raise InputError(f"its brackets nest deeper than the limit of {MAX_NESTING}")
    if len(text) > MAX_TOKENS and len(re.findall(r"[^\s(),]+", text)) > MAX_TOKENS:
        raise InputError(
            f"it has more than the limit of {MAX_TOKENS:,} words; a box or portable one is for other tools"
        )


def _cause_of(error: Exception) -> str:
    """The parser reports some errors as JSON, some as text, and a number that is too large as a built-in error."""
    try:
        first = json.loads(str(error))["errors"][0]
        return f"line {first['line']}: {first['message']} {first['offendingSymbol']!r}. {first['hint']}"
    except (ValueError, LookupError):
        pass
    if not isinstance(error, vnnlib.VNNLibException):
        return "a number is out of range"
    if "syntax" in str(error):
        return f"{error} (keywords are lower case; is the file complete?)"
    return str(error)


def line_of(expression: Any) -> int:
    return expression.line if hasattr(expression, "line") else line_of(expression.children()[0])


def operands(expression: Any, connective: Any) -> Iterator[Any]:
    """What `vnnlib.And` or `vnnlib.Or` joins in an expression, however it nests.

    An `and` or an `or` of one thing is that thing, as in VNN-COMP's usual `(or (and a) (and b))`.
    """
    wraps_one = isinstance(expression, vnnlib.And | vnnlib.Or) and len(expression.children()) == 1
    if wraps_one or isinstance(expression, connective):
        for child in expression.children():
            yield from operands(child, connective)
    else:
        yield expression


# ---- Arithmetic


def _weighted_sum(weighted: Iterable[tuple[int | Fraction, Linear]]) -> Linear:
    total: Linear = defaultdict(Fraction)
    for weight, linear in weighted:
        for variable, coefficient in linear.items():
            total[variable] += weight * coefficient
    return dict(total)


def _difference(first: Linear, *others: Linear) -> Linear:
    return _weighted_sum([(1, first), *((-1, other) for other in others)])


def _product(factors: list[Linear]) -> Linear:
    numbers = [factor[_ONE] for factor in factors if factor.keys() == {_ONE}]
    varying = [factor for factor in factors if factor.keys() != {_ONE}]
    if len(varying) > 1 or len(factors) > _MAX_FACTORS:
        raise InputError("it is not linear, or has too many factors")
    scaled = varying[0] if varying else {_ONE: Fraction(1)}
    return _weighted_sum([(math.prod(numbers), scaled)])


def _number(lexeme: str) -> Fraction:
    has_huge_exponent = re.search(r"[eE][+-]?\d{4}", lexeme)
    if len(lexeme) > _MAX_NUMBER_LENGTH or has_huge_exponent:
        raise InputError("a number is too long")
    return Fraction(lexeme)


def _linear(expression: Any, roles: Mapping[str, str]) -> Linear:
    if isinstance(expression, vnnlib.Var):
        return {Variable(roles[expression.name], tuple(expression.indices)): Fraction(1)}
    if hasattr(expression, "lexeme"):
        return {_ONE: _number(expression.lexeme)}
    parts = [_linear(child, roles) for child in expression.children()]
    if isinstance(expression, vnnlib.Multiply):
        return _product(parts)
    if isinstance(expression, vnnlib.Plus):
        return _weighted_sum((1, part) for part in parts)
    if isinstance(expression, vnnlib.Negate | vnnlib.Minus):
        return _difference(*parts) if len(parts) > 1 else _difference({}, *parts)
    raise InputError(f"the expression {type(expression).__name__} is unknown")


def as_inequality(comparison: Any, roles: Mapping[str, str]) -> Inequality:
    """`roles` has the role of each declared name."""
    is_greater = isinstance(comparison, vnnlib.GreaterEqual | vnnlib.GreaterThan)
    if not is_greater and not isinstance(comparison, vnnlib.LessEqual | vnnlib.LessThan | vnnlib.Equal):
        raise InputError(f"{type(comparison).__name__} has no meaning here")
    sign = -1 if is_greater else 1
    terms = _weighted_sum([(sign, _linear(comparison.lhs, roles)), (-sign, _linear(comparison.rhs, roles))])
    constant = terms.pop(_ONE, Fraction(0))
    if isinstance(comparison, vnnlib.Equal):  # a count is never negative, so it equals 0 just if it is at most 0
        if constant != 0 or any(variable.role != "used" for variable in terms) or len(set(terms.values())) != 1:
            raise InputError("the only equality with a meaning sets a count of flips to 0")
        terms = {variable: abs(coefficient) for variable, coefficient in terms.items()}
    return Inequality(terms, constant, strict=isinstance(comparison, vnnlib.LessThan | vnnlib.GreaterThan))
