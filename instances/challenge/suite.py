"""A challenge as benchmarks, one for each of its networks."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache
from itertools import groupby
from pathlib import Path

from gcnbench.core.errors import InputError, say
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.known_answers import HeldAnswers
from gcnbench.instances.benchmarks import benchmark_of
from gcnbench.instances.builtin import dataset_name, files_of, load_builtin, load_dataset
from gcnbench.instances.challenge.listing import LISTING, ListedNetwork, read_digests, read_listing
from gcnbench.instances.download import is_upstream
from gcnbench.instances.prepare import Dataset

TIMEOUT = 60.0


def network_loader(data: Path | None) -> Callable[[ListedNetwork], tuple[Model, Dataset]]:
    """It reads each graph once, as several models share it."""
    dataset_named = cache(load_dataset)

    def load(network: ListedNetwork) -> tuple[Model, Dataset]:
        model, dataset = load_builtin(network.model, data, dataset_named(dataset_name(network.model), data))
        model = model.under(network.perturb)
        return (model.with_fragile(network.fragile) if network.fragile else model), dataset

    return load


def _refuse_or_leave_out(network: ListedNetwork, data: Path | None) -> None:
    """For a network whose digest is not the listed one. A user can replace their own file, but not the original."""
    cause = f"{network.name} is not the network that the challenge's answers are about"
    for file in files_of(network.model):
        if data and not is_upstream(data, file):
            raise InputError(f"{data / file}: with this file, {cause}; leave out --data to download the original")
    say(f"With the original files, {cause}, so it is left out.")


def load_challenge(folder: Path, data: Path | None, tiers: Collection[str]) -> list[Benchmark]:
    """A benchmark for each network that has instances in these tiers. `folder` has the challenge's files."""
    digests = read_digests(folder)
    load = network_loader(data)
    wanted = [item for item in read_listing(folder) if item.known.tier in tiers]
    benchmarks = []
    for network, items in groupby(wanted, lambda item: item.network):
        model, dataset = load(network)
        known = {item.property(model): item.known for item in items}
        properties = Properties.of(model, list(known))
        benchmark = benchmark_of(network.model, model, dataset, properties, TIMEOUT, builtin=network.model)
        if benchmark.model.digest == digests[benchmark.name]:
            benchmarks.append(replace(benchmark, answers=HeldAnswers(folder / LISTING, known)))
        else:
            _refuse_or_leave_out(network, data)
    return benchmarks
