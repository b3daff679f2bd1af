"""Where the second challenge's instances come from: for each track, some networks, each with a ladder of budgets.

A source's position in its track seeds its draw of targets. So a new source, or a new shipped model, changes the draws
of the sources after it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gcnbench.core.budget import Budget
from gcnbench.instances.builtin import SHIPPED
from gcnbench.instances.challenge.listing import ListedNetwork


class Source(NamedTuple):
    network: ListedNetwork
    ladder: Sequence[Budget]  # from the smallest budget to the largest
    targets: int  # how many are drawn
    # If given, only targets with so many inputs in the box form are drawn. That is the form that outside tools read.
    box_inputs: range | None = None


def _flips(totals: Sequence[int], local: int | None, **options: Any) -> list[Budget]:
    return [Budget(total, local, **options) for total in totals]


def _radii(least: float, largest: float, count: int, **options: Any) -> list[Budget]:
    """Each radius is the same multiple of the one before, to three digits."""
    return [
        Budget(float(f"{radius:.3g}"), perturb="values", **options) for radius in np.geomspace(least, largest, count)
    ]


_LOCAL_BUDGETS = {"citeseer": 37, "cora_ml": 29, "pubmed": 5}  # 1 % of the features, as in the paper


def _local(model: str) -> int:
    return _LOCAL_BUDGETS[model.partition("-")[0]]


def _features() -> list[Source]:
    sources = []
    # Deletions have an input for each feature that equals 1, so their box form comes in all sizes.
    for model in ("citeseer", "citeseer-graphconv2", "citeseer-sage3", "cora_ml", "pubmed-gin2"):
        ladder = _flips(range(2, 21), _local(model), flips="delete")
        for sizes in (range(40, 150), range(150, 1000)):
            sources.append(Source(ListedNetwork(model, "features"), ladder, targets=10, box_inputs=sizes))
    for model in SHIPPED:
        targets = 20 if model in ("cora_ml-appnp10", "pubmed-sage4") else 100  # a bound on those two takes seconds
        sources.append(Source(ListedNetwork(model, "features"), _flips(range(2, 51), _local(model)), targets))
    return sources


def _edges() -> list[Source]:
    deletions = _flips(range(3, 21), local=None, perturb="edges")
    at_the_target = _flips(range(2, 11), local=None, perturb="edges")
    sources = []
    for model in SHIPPED:
        targets = 3 if model in ("cora_ml-appnp10", "cora_ml-gcn4") else 30  # a bound on those two takes seconds
        sources.append(Source(ListedNetwork(model, "edges"), deletions, targets))
    for model in ("citeseer-robust", "cora_ml-robust"):
        sources.append(Source(ListedNetwork(model, "edges", fragile="target"), at_the_target, targets=60))
    return sources


def _values() -> list[Source]:
    sources = []
    for model in ("pubmed", "pubmed-gcn3", "pubmed-gin2", "pubmed-sage4"):
        for reach in (0, 1):
            ladder = _radii(0.002, 1, count=28, reach=reach)
            sources.append(Source(ListedNetwork(model, "values"), ladder, targets=6, box_inputs=range(3000)))
    # The radii that `poly-jensen` leaves undecided lie close together, so it takes fine ladders to meet them.
    clipped = _radii(0.0005, 0.05, count=256, clip=(0, 1))
    unclipped = _radii(0.0005, 0.05, count=256)
    for model in ("citeseer-graphconv2", "citeseer-sage3", "cora_ml-jk3", "cora_ml-tfidf"):
        sources.append(Source(ListedNetwork(model, "values"), clipped, targets=20))
    for model, targets in (("pubmed-gcn3", 60), ("pubmed-gin2", 60), ("pubmed-sage4", 10)):
        sources.append(Source(ListedNetwork(model, "values"), unclipped, targets))
    return sources


def _graphs() -> list[Source]:
    sources = []
    for model in ("mutag", "enzymes"):
        radii = _radii(0.0005, 0.5, count=11, clip=(0, 1))
        sources.append(Source(ListedNetwork(model, "values"), radii, targets=10, box_inputs=range(1000)))
        few_flips = _flips(range(1, 6), local=1)
        sources.append(Source(ListedNetwork(model, "features"), few_flips, targets=30, box_inputs=range(1000)))
    for model, local, flips in (
        ("mutag", 3, "both"),
        ("mutag", 1, "delete"),
        ("enzymes", 3, "both"),
        ("enzymes", 1, "both"),
        ("enzymes", 3, "delete"),
        ("enzymes", 1, "delete"),
    ):
        ladder = _flips(range(2, 13), local, flips=flips, perturb="edges", isolate=True)
        sources.append(Source(ListedNetwork(model, "edges", fragile="all"), ladder, targets=320))
    return sources


SOURCES = {"features": _features(), "edges": _edges(), "values": _values(), "graphs": _graphs()}
