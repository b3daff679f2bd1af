"""A budget for changes of values: its checks, its word, and its clauses in a property."""

import math
import re
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.budget import MAX_BUDGET, Budget
from gcnbench.core.clauses import Limit
from gcnbench.core.errors import InputError
from gcnbench.core.model import Model
from gcnbench.core.rounding import FLOAT32_MAX
from gcnbench.threats.values.intervals import NO_CLIP

# The entries of the output `used`. After them it has one for each node, which is 1 if none of its values moves.
LARGEST_MOVE, MINUS_LOWEST, HIGHEST, REACH, MOVED_NODES, FIRST_NODE = range(6)
USED_NAMES = ("largest move", "lowest value, negated", "highest value", "0", "nodes that move")
_MOST_REACH = 1000
_MOST_LISTED_NODES = 40_000  # a property may have 50,000 words
_WORD = re.compile(r"values(?:-clip(?P<low>\S+?)to(?P<high>\S+?))?(?:-reach(?P<reach>\d{1,4}))?", re.ASCII)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _checked_clip(clip: Any) -> tuple[float, float] | None:
    low: Any
    high: Any
    try:
        low, high = NO_CLIP if clip is None else clip
    except (TypeError, ValueError):
        low = high = None
    if not (_is_number(low) and _is_number(high) and low <= high):
        raise InputError(f"the clip must be two numbers, the lower one first, not {clip!r}")
    if FLOAT32_MAX < abs(low) < math.inf or FLOAT32_MAX < abs(high) < math.inf or math.inf in (low, -high):
        raise InputError(f"the clip {clip!r} is outside float32's range; -inf and inf leave an end open")
    ends = float(low) + 0.0, float(high) + 0.0  # adding 0.0 turns -0.0 into 0.0
    return None if ends == NO_CLIP else ends


def checked_fields(budget: Budget) -> dict[str, Any]:
    radius: Any = budget.total
    reach: Any = budget.reach
    if not _is_number(radius) or not 0 <= radius <= MAX_BUDGET:
        raise InputError(f"the radius must be a number from 0 to 2**53, not {radius!r}")
    if budget.local is not None or budget.flips != "both" or budget.isolate:
        raise InputError("local, flips and isolate are for flips; changes of values have a radius, a clip and a reach")
    if reach is not None and not (_is_number(reach) and isinstance(reach, Integral) and 0 <= int(reach) <= _MOST_REACH):
        raise InputError(f"the reach must be a whole number of hops from 0 to {_MOST_REACH}, not {reach!r}")
    return {
        "total": float(radius) + 0.0,
        "clip": _checked_clip(budget.clip),
        "reach": None if reach is None else int(reach),
    }


def word_for(budget: Budget) -> str:
    """As in `values-clip0to1-reach2`."""
    word = "values"
    if budget.clip is not None:
        low, high = (repr(end).removesuffix(".0") for end in budget.clip)
        word += f"-clip{low}to{high}"
    if budget.reach is not None:
        word += f"-reach{budget.reach}"
    return word


def kind_named(word: str) -> Budget | None:
    match = _WORD.fullmatch(word)
    if not match:
        return None
    try:
        clip = (float(match["low"]), float(match["high"])) if match["low"] else None
        kind = Budget(0, perturb="values", clip=clip, reach=int(match["reach"]) if match["reach"] else None)
    except ValueError:
        return None
    return kind if kind.word == word else None


# ---- Clauses


def nodes_within(model: Model, target: int, hops: int) -> Array:
    return np.sort(model.neighbourhood(target, hops))


def limits(model: Model, target: int, budget: Budget) -> list[Limit]:
    low, high = budget.clip or NO_CLIP
    found = [Limit((LARGEST_MOVE,), budget.total)]
    if math.isfinite(low):
        found.append(Limit((MINUS_LOWEST,), 0.0 - low))
    if math.isfinite(high):
        found.append(Limit((HIGHEST,), high))
    if budget.reach is not None:
        found.append(Limit((REACH,), budget.reach))  # which always holds, and tells a reader what the next clause is
    if budget.reach is not None and budget.reach < model.hops:
        nodes = nodes_within(model, target, budget.reach)
        if len(nodes) > _MOST_LISTED_NODES:
            raise InputError(f"{len(nodes):,} nodes are within the reach of node {target}, too many for a property")
        # Each of them counts once, as one that moves or as one that does not. So no other node can move.
        found.append(Limit((MOVED_NODES, *(FIRST_NODE + nodes).tolist()), len(nodes)))
    return found


def check_limit(limit: Limit) -> None:
    is_single = len(limit.entries) == 1 and limit.entries[0] < MOVED_NODES
    if not is_single and limit.entries[0] != MOVED_NODES:
        raise InputError("only upper limits on used[0] to used[3], and the sum that states the reach, are known")
    if limit.strict:
        raise InputError("the ends of an interval belong to it, so a limit is stated with <=, not <")
    if not -FLOAT32_MAX <= limit.most <= FLOAT32_MAX:
        raise InputError("the limit is outside float32's range")


def budget_within(model: Model, target: int, stated: Sequence[Limit]) -> Budget:
    def tightest(entry: int) -> float:
        return float(min((limit.most for limit in stated if limit.entries == (entry,)), default=math.inf))

    if tightest(LARGEST_MOVE) == math.inf:
        raise InputError("no assertion limits used[0], which is the radius")
    reach: Any = tightest(REACH)
    reach = None if reach == math.inf else (int(reach) if reach.is_integer() else reach)
    clip = -tightest(MINUS_LOWEST), tightest(HIGHEST)
    budget = Budget(tightest(LARGEST_MOVE), perturb="values", clip=clip, reach=reach)
    sums = [
        {limit for limit in some if limit.entries[0] == MOVED_NODES} for some in (stated, limits(model, target, budget))
    ]
    if sums[0] != sums[1]:
        raise InputError("the nodes that may move are not those within the hops that the limit on used[3] gives")
    return budget
