"""A challenge's two files: instances.csv has its instances and known answers, and challenge.json its networks' digests.

The instances and their tiers never change, so that standings stay comparable. The answers take in what is found later.
docs/challenge.md explains the columns.
"""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

from gcnbench.core.budget import Budget, kind_named
from gcnbench.core.model import Model
from gcnbench.core.outcome import Verdict
from gcnbench.core.property import Property
from gcnbench.core.threat import Perturb, threat_named
from gcnbench.formats.files import read_json, write_json, write_text
from gcnbench.formats.known_answers import KnownAnswer, read_witness_cell, witness_cell
from gcnbench.formats.text import csv_text

CHALLENGE = "challenge"
SECOND_CHALLENGE = "challenge-2"
FOLDERS = {CHALLENGE: Path(__file__).parent, SECOND_CHALLENGE: Path(__file__).parent / "second"}
LISTING = "instances.csv"
_MANIFEST = "challenge.json"
_VERSION = 1
_QUESTION_COLUMNS = ["model", "fragile", "node", "label", "global", "local", "flips"]
_ANSWER_COLUMNS = ["tier", "answer", "proved_by", "gradient", "witness"]


class ListedNetwork(NamedTuple):
    """A built-in model under one threat."""

    model: str
    perturb: Perturb
    fragile: str = ""  # the pairs that can flip: "" for the edges that are present, "target" or "all", as for --fragile

    @property
    def name(self) -> str:
        """As in a run's results."""
        return self.model + threat_named(self.perturb).network_suffix


class Listed(NamedTuple):
    """An instance of a challenge: a row of instances.csv."""

    network: ListedNetwork
    node: int
    label: int
    budget: Budget
    known: KnownAnswer
    proved_by: tuple[str, ...] = ()  # the verifiers that have said `unsat`
    missed_by_gradient: bool = False  # in the first challenge: a `sat` that the example gradient attack does not find

    def property(self, model: Model) -> Property:
        rivals = tuple(rival for rival in range(model.class_count) if rival != self.label)
        return Property(self.node, self.label, rivals, self.budget)


def _listing_order(item: Listed) -> tuple[str, str, int, float]:
    """It keeps each network's instances together."""
    return item.network.model, item.network.name, item.node, item.budget.total


def write_listing(folder: Path, listed: Iterable[Listed], digests: dict[str, str]) -> None:
    """`digests` is by the networks' names."""
    rows: list[Sequence[object]] = [[*_QUESTION_COLUMNS, *_ANSWER_COLUMNS]]
    for item in sorted(listed, key=_listing_order):
        network, budget, known = item.network, item.budget, item.known
        local = "" if budget.local is None else budget.local
        question = [network.model, network.fragile, item.node, item.label, budget.total, local, budget.word]
        gradient = "missed" if item.missed_by_gradient else ""
        answer = [known.tier, known.verdict, " ".join(item.proved_by), gradient, witness_cell(budget, known.witness)]
        rows.append([*question, *answer])
    write_text(folder / LISTING, csv_text(rows))
    write_json(folder / _MANIFEST, {"format": _VERSION, "digests": dict(sorted(digests.items()))})


def _budget_in(row: dict[str, str]) -> Budget:
    kind = cast(Budget, kind_named(row["flips"]))
    total = int(row["global"]) if row["global"].isdigit() else float(row["global"])
    return replace(kind, total=total, local=int(row["local"]) if row["local"] else None)


def read_listing(folder: Path) -> list[Listed]:
    path = folder / LISTING
    listed = []
    for line, row in enumerate(csv.DictReader(path.read_text().splitlines()), start=2):
        budget = _budget_in(row)
        witness = read_witness_cell(budget, row["witness"])
        known = KnownAnswer(Verdict(row["answer"]), witness=witness, note=f"{path}, line {line}", tier=row["tier"])
        listed.append(
            Listed(
                network=ListedNetwork(row["model"], budget.perturb, row["fragile"]),
                node=int(row["node"]),
                label=int(row["label"]),
                budget=budget,
                known=known,
                proved_by=tuple(row["proved_by"].split()),
                missed_by_gradient=bool(row["gradient"]),
            )
        )
    return listed


def read_digests(folder: Path) -> dict[str, str]:
    return cast(dict[str, str], read_json(folder / _MANIFEST, _VERSION)["digests"])
