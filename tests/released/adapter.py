"""An adapter as a user of the first release wrote it. It must keep working, so it is never updated."""

import itertools

import numpy as np

from gcnbench import Outcome, Unsupported, Verdict, Verifier


class BruteForce(Verifier):
    name = "brute-force"

    def missing(self):
        return None

    def warm_up(self):
        self.worker = "a name that the interface did not use then"

    def prepare(self, instance):
        """A helper of its own, from before the harness had a hook of this name."""
        clean, budget = instance.model.graph.features.toarray(), instance.property.budget
        return [
            flip for flip in np.ndindex(clean.shape) if budget.flips in ("both", "delete" if clean[flip] else "add")
        ]

    def scores(self, model, flips):
        hidden = model.graph.features.toarray().astype(float)
        for flip in flips:
            hidden[flip] = 1 - hidden[flip]
        for index, layer in enumerate(model.layers):
            hidden = (np.maximum(hidden, 0) if index else hidden) @ layer.weight
            hidden = (model.graph.adjacency @ hidden if layer.convolve else hidden) + layer.bias
        return hidden

    def verify(self, instance):
        asked, budget, allowed = instance.property, instance.property.budget, self.prepare(instance)
        if len(allowed) > 40 or not instance.scratch.is_dir():
            raise Unsupported("too many flips to try")
        least = np.inf
        for size in range(budget.total + 1):
            for flips in itertools.combinations(allowed, size):
                if budget.local is not None and flips and np.bincount([n for n, _ in flips]).max() > budget.local:
                    continue
                scores = self.scores(instance.model, flips)[asked.node]
                least = min(least, scores[asked.label] - scores[list(asked.rivals)].max())
                if least <= 0:
                    return Outcome(Verdict.SAT, witness=list(flips))
        return Outcome(Verdict.UNSAT, bound=least)
