"""`enumerate`: runs the network on every allowed set of flips, with no bound and no attack.

It uses the same forward passes as `exact`, so it shows what brute force can do, but is no independent check.
"""

import numpy as np

from gcnbench.adapter import Instance, Verifier
from gcnbench.batch import Batch
from gcnbench.core.model import ABILITIES, VALUES, Model
from gcnbench.core.outcome import Outcome, Verdict
from gcnbench.core.property import Properties
from gcnbench.verifiers.edges.search import EdgeSearch, EdgeWorker
from gcnbench.verifiers.edges.verifiers import EdgeExact
from gcnbench.verifiers.features.engine import Group
from gcnbench.verifiers.features.jensen import Exact
from gcnbench.verifiers.features.search.instance import OpenInstance, Scratch
from gcnbench.verifiers.features.search.tree import FeatureSearch
from gcnbench.verifiers.search.clock import Clock, OutOfTime
from gcnbench.verifiers.search.enumeration import enumerate_all
from gcnbench.verifiers.search.interface import InstanceSearch
from gcnbench.verifiers.search.ties import Counterexample

_EFFORT_PER_SECOND = 2e9  # roughly, the multiplications that one core makes
_HOPELESS_FACTOR = 10  # it does not start on what would take so many times the time limit


def _search_of(batch: Batch, clock: Clock) -> InstanceSearch:
    """The search for the batch's only instance."""
    row = 0
    if batch.model.graph.perturb == "edges":
        return EdgeSearch(EdgeWorker(batch, clock), row)
    group = Group.of(batch.model, batch.properties, Exact.rule, threads=1)
    no_bounds = np.full(batch.model.class_count, -np.inf)
    return FeatureSearch(OpenInstance(group, row, clock, Scratch(group)), no_bounds)


class Enumerate(Verifier):
    name = "enumerate"
    understands = tuple(ability for ability in ABILITIES if ability != VALUES)

    def prepare(self, model: Model) -> None:
        exact = EdgeExact() if model.graph.perturb == "edges" else Exact()
        exact.warm_up()
        exact.prepare(model)

    def verify(self, instance: Instance) -> Outcome:
        item = instance.property
        if not item.rivals:
            return Outcome(Verdict.UNSAT)
        clock = Clock(instance.timeout)
        model = instance.model.for_target(item.node)
        search = _search_of(Batch.of(model, Properties.of(model, [item]), instance.timeout), clock)
        expected_seconds = search.enumeration_effort() / _EFFORT_PER_SECOND
        if expected_seconds > _HOPELESS_FACTOR * instance.timeout:
            return Outcome(Verdict.UNKNOWN, note="there are far too many sets of flips")
        try:
            enumerate_all(search, search.enumerator(item.rivals), item.rivals)
        except Counterexample as found:
            return Outcome(Verdict.SAT, witness=model.threat.decode(found.codes))
        except OutOfTime:
            return Outcome(Verdict.TIMEOUT)
        return Outcome(Verdict.UNSAT)
