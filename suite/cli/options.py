"""Options that several commands share."""

import math
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar, cast

import click

_MOST_BUDGETS = 10_000
_SPAN = re.compile(r"(?P<first>\d{1,15})(?:-(?P<last>\d{1,15})(?::0*(?P<step>[1-9]\d{0,14}))?)?", re.ASCII)
Decorator = Callable[[Any], Any]
Record = TypeVar("Record")


def _span(text: str, noun: str) -> range:
    """`7`, `0-99` or `0-1000:20`. The last number is included."""
    if re.fullmatch(r"-\d+", text):
        raise click.BadParameter(f"the {noun} {text} is negative")
    match = _SPAN.fullmatch(text)
    if match:
        first = int(match["first"])
        last = int(match["last"] or first)
        if first <= last:
            return range(first, last + 1, int(match["step"] or 1))
    raise click.BadParameter(f"{text!r} is not a whole number, or a range such as 0-99 or 0-1000:20")


def _spans(text: str, noun: str) -> list[range]:
    return [_span(part.strip(), noun) for part in text.split(",")]


def _nodes(context: Any, option: Any, text: str | None) -> list[range] | None:
    return None if text is None else _spans(text, "node")


def _totals(text: str) -> range | list[float]:
    """Whole numbers, or one radius. The threat refuses what it cannot take."""
    if _SPAN.fullmatch(text) or re.fullmatch(r"-\d+", text):
        return _span(text, "budget")
    try:
        radius = float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a number, or a range such as 0-99 or 0-1000:20") from None
    if not 0 <= radius < math.inf:
        raise click.BadParameter(f"the budget {text} is negative, or not a finite number")
    return [radius]


def one_budget(context: Any, option: Any, text: str | None) -> float | None:
    if text is None:
        return None
    totals = _totals(text.strip())
    if len(totals) != 1:
        raise click.BadParameter(f"{text!r} is not one number")
    return totals[0]


def _clip(context: Any, option: Any, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not two numbers, such as 0,1 or 0,inf") from None
    return low, high


def _budgets(context: Any, option: Any, text: str | None) -> list[float] | None:
    if text is None:
        return None
    spans = [_totals(part.strip()) for part in text.split(",")]
    if sum(map(len, spans)) > _MOST_BUDGETS:
        raise click.BadParameter(f"that is more than {_MOST_BUDGETS:,} budgets")
    return sorted({budget for span in spans for budget in span})


def comma_list(context: Any, option: Any, text: str | None) -> list[str] | None:
    if text is None:
        return None
    items = [item for item in map(str.strip, text.split(",")) if item]
    if not items:
        raise click.BadParameter("the list is empty")
    return items


def take(record: type[Record], given: dict[str, Any]) -> Record:
    """A dataclass made of the options that are named as its fields. They are taken out of `given`."""
    names = [field.name for field in fields(cast(Any, record))]
    return record(**{name: given.pop(name) for name in names})


def without_unset(given: dict[str, Any]) -> dict[str, Any]:
    """So that a record's own defaults apply."""
    return {name: value for name, value in given.items() if value is not None}


class Real(click.FloatRange):
    """A range that also refuses infinity and NaN."""

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number", param, ctx)
        return number


def together(*decorators: Decorator) -> Decorator:
    """Several options as one decorator. The help lists them in this order."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


PATH = click.Path(path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
POSITIVE = Real(0, min_open=True)
COUNT = click.IntRange(0, 2**53)

data = click.option(
    "--data",
    type=FOLDER,
    envvar="GCNBENCH_DATA",
    show_envvar=True,
    help="The real graphs and models [default: download them].",
)
out = click.option("--out", type=FOLDER, required=True, help="The folder to write.")
jobs = click.option("--jobs", type=click.IntRange(1, 1024), metavar="N", help="Cores to use [default: all].")
timeout = click.option(
    "--timeout", type=POSITIVE, metavar="SECONDS", help="Per instance [default: the suite's own, or 10]."
)
no_referee = click.option(
    "--no-referee", is_flag=True, help="Do not check the proofs of a verifier that is not built in."
)
flips = click.option(
    "--flips", type=click.Choice(["both", "add", "delete"]), help="Which flips are allowed [default: both]."
)
local = click.option(
    "--local",
    type=COUNT,
    metavar="N",
    help="Most flips at one node [default: 1 % of the features; for edges, no limit].",
)
verifiers = click.option(
    "--verifiers",
    callback=comma_list,
    metavar="A,B",
    help="Names, or .py and .toml files, each with any :option=value [default: those of gcnbench that apply].",
)


row_normalise = click.option(
    "--row-normalise", "--row-normalize", is_flag=True, help="The network reads each node's features over their sum."
)


def _whole_budgets(context: Any, option: Any, text: str | None) -> list[float] | None:
    if text is not None:
        _spans(text, "budget")
    return _budgets(context, option, text)


def budgets(default: str, or_radii: bool = False) -> Decorator:
    explanation = f"Global budgets{', or radii' if or_radii else ''} [default: {default}]."
    callback = _budgets if or_radii else _whole_budgets
    return click.option("--budgets", callback=callback, metavar="1,10,20", help=explanation)


threat = together(
    click.option(
        "--perturb",
        type=click.Choice(["features", "edges", "values"]),
        help="Flip features, flip edges, or move real values [default: features].",
    ),
    click.option("--isolate", is_flag=True, help="A node may lose its last edge."),
    click.option(
        "--fragile",
        multiple=True,
        metavar="present|all|target|PAIRS.csv",
        help="The pairs of nodes that can change: the edges (the default), all within a graph, all at the target node, "
        "or those listed. May be repeated.",
    ),
    click.option("--by-degree", is_flag=True, help="Lower --local by how far a node's degree is below the largest."),
    click.option("--clip", callback=_clip, metavar="LOW,HIGH", help="Values that move stay within these."),
    click.option(
        "--reach", type=COUNT, metavar="HOPS", help="Values move only so near the target [default: anywhere]."
    ),
)
selection = together(
    budgets("1,5-50:5; for edges 1,2,5,10; for values 0.002,0.005,0.01,0.02", or_radii=True),
    local,
    flips,
    threat,
    click.option(
        "--nodes",
        "--targets",
        callback=_nodes,
        metavar="0-99,250",
        help="Target nodes or graphs, by position from 0 [default: all].",
    ),
    click.option("--node-ids", callback=comma_list, metavar="A,B", help="Target nodes, by their ids in your files."),
    click.option("--nodes-file", type=PATH, help="Target nodes, as a file of such ids, or a mask."),
    click.option("--tiers", callback=comma_list, metavar="A,B", help="Of a suite that has tiers [default: all]."),
    timeout,
)
graph = together(
    click.option("--graph", type=PATH, help="An .npz graph, or its edges as a list or a matrix."),
    click.option("--features", type=PATH, help="The features that go with the edges."),
    click.option("--labels", type=PATH, help="The nodes' classes, if they are in a file of their own."),
    click.option("--first-row", metavar="heading|edge", help="What an edge list starts with, where that is unclear."),
    click.option("--direction", metavar="symmetrise|keep", help="Edges without a reverse [default: symmetrise]."),
    click.option("--edge-weights", metavar="ignore|keep", help="Weights other than 1."),
    click.option("--duplicates", metavar="merge|sum", help="Repeated edges [default: merge]."),
    click.option("--self-loops", metavar="reset|keep|add", help="Loops in the file [default: reset to weight 1]."),
    click.option("--dangling", metavar="drop", help="Edges to a node that has no features."),
    click.option("--binarise-above", type=Real(0), metavar="X", help="A feature is set if its value is above X."),
    click.option("--keep-values", is_flag=True, help="Take the features as the real values that they are."),
)


def cores(jobs: int | None) -> int:
    from gcnbench.jit.threads import core_count

    return jobs or core_count()
