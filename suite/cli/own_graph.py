"""The user's own graph, which some commands take in place of a built-in suite."""

from typing import TYPE_CHECKING, Any

from gcnbench.cli import options
from gcnbench.core.errors import InputError, say

if TYPE_CHECKING:
    from gcnbench.instances.prepare import Dataset


def read_own_graph(suite: str | None, given: dict[str, Any]) -> "Dataset | None":
    """The graph that the options of `options.graph` describe, which are taken out of `given`. None for a suite."""
    from gcnbench.instances.graphs.files import read_graph
    from gcnbench.instances.prepare import Choices

    graph = given.pop("graph")
    features = given.pop("features")
    labels = given.pop("labels")
    choices = options.take(Choices, given)
    has_reading_options = features or labels or choices != Choices()
    if (suite is None) == (graph is None) or (suite and has_reading_options):
        raise InputError("give either a built-in SUITE, or --graph with the options for reading it")
    if graph is None:
        return None
    dataset = read_graph(graph, features, choices, labels)
    for note in dataset.notes:
        say(f"{graph}: {note}")
    return dataset
