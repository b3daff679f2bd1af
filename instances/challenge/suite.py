"""The challenge's instances and known answers, in two files beside this one.

They never change, so that standings stay comparable. Another set would get another version, and a name of its own.
"""

import csv
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple, cast

from gcnbench.cache import usual_folder
from gcnbench.core.budget import Budget, kind_named
from gcnbench.core.errors import InputError, say
from gcnbench.core.model import Model
from gcnbench.core.outcome import Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.threat import Perturb, threat_named
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.files import read_json, write_json, write_text
from gcnbench.formats.known_answers import HeldAnswers, KnownAnswer, read_witness_cell, witness_cell
from gcnbench.formats.text import csv_text
from gcnbench.instances.benchmarks import benchmark_of
from gcnbench.instances.builtin import graph_file, graph_of, load_builtin, load_dataset
from gcnbench.instances.download import is_upstream

FOLDER = Path(__file__).parent
TIMEOUT = 60.0
_VERSION = 1
_LISTING = "instances.csv"
_MANIFEST = "challenge.json"
_COLUMNS = ["model", "node", "label", "global", "local", "flips", "tier", "answer", "gradient", "witness"]


class Listed(NamedTuple):
    """An instance of the challenge: a row of instances.csv."""

    model: str
    node: int
    label: int
    budget: Budget
    known: KnownAnswer
    missed: bool  # it is `sat`, and the example gradient attack does not find that

    def property(self, model: Model) -> Property:
        rivals = tuple(rival for rival in range(model.class_count) if rival != self.label)
        return Property(self.node, self.label, rivals, self.budget)


def _listing_order(item: Listed) -> tuple[str, str, int, int]:
    """It keeps each network's instances together, which `load_challenge` relies on."""
    return item.model, threat_named(item.budget.perturb).network_suffix, item.node, item.budget.total


def write_listing(folder: Path, listed: Iterable[Listed], digests: dict[str, str]) -> None:
    """`digests` is by the networks' names."""
    rows: list[Sequence[object]] = [_COLUMNS]
    for item in sorted(listed, key=_listing_order):
        budget = item.budget
        question = [item.model, item.node, item.label, budget.total, budget.local, budget.word]
        gradient = "missed" if item.missed else ""
        witness = witness_cell(budget, item.known.witness)
        rows.append([*question, item.known.tier, item.known.verdict, gradient, witness])
    write_text(folder / _LISTING, csv_text(rows))
    write_json(folder / _MANIFEST, {"format": _VERSION, "digests": dict(sorted(digests.items()))})


def read_listing() -> list[Listed]:
    path = FOLDER / _LISTING
    listed = []
    for line, row in enumerate(csv.DictReader(path.read_text().splitlines()), start=2):
        kind = cast(Budget, kind_named(row["flips"]))
        budget = replace(kind, total=int(row["global"]), local=int(row["local"]))
        witness = read_witness_cell(budget, row["witness"])
        known = KnownAnswer(Verdict(row["answer"]), witness=witness, note=f"{path}, line {line}", tier=row["tier"])
        listed.append(
            Listed(
                model=row["model"],
                node=int(row["node"]),
                label=int(row["label"]),
                budget=budget,
                known=known,
                missed=bool(row["gradient"]),
            )
        )
    return listed


def _network(item: Listed) -> tuple[str, Perturb]:
    return item.model, item.budget.perturb


def _leave_out(name: str, network: str, data: Path | None) -> None:
    """Our Pubmed is a rebuilt copy. Should upstream's differ from it, its users can still run the other graphs."""
    folder = data or usual_folder("data")
    file = graph_file(name)
    cause = f"{folder / file}: with this graph, {network} is not the network that the challenge's answers are about"
    if data and not is_upstream(folder, file):
        raise InputError(f"{cause}; leave out --data to download the original")
    say(f"{cause}, so it is left out.")


def load_challenge(data: Path | None, tiers: Collection[str]) -> list[Benchmark]:
    """A benchmark for each network that has instances in these tiers."""
    digests = read_json(FOLDER / _MANIFEST, _VERSION)["digests"]
    dataset_of = cache(load_dataset)  # several models share each graph
    wanted = [item for item in read_listing() if item.known.tier in tiers]
    benchmarks = []
    for (name, perturb), items in groupby(wanted, _network):
        model, dataset = load_builtin(name, data, dataset_of(graph_of(name), data))
        model = model.under(perturb)
        known = {item.property(model): item.known for item in items}
        benchmark = benchmark_of(name, model, dataset, Properties.of(model, list(known)), TIMEOUT, builtin=name)
        if benchmark.model.digest == digests[benchmark.name]:
            benchmarks.append(replace(benchmark, answers=HeldAnswers(FOLDER / _LISTING, known)))
        else:
            _leave_out(name, benchmark.name, data)
    return benchmarks
