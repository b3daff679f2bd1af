"""Tries every allowed single flip: complete for global budgets up to 1."""

from gcnbench import Instance, Outcome, Verdict, Verifier


class OneFlip(Verifier):
    name = "one-flip"

    def verify(self, instance: Instance) -> Outcome:
        model, asked, budget = instance.model, instance.property, instance.property.budget
        candidates: list[list[tuple[int, int]]] = [[]]
        if budget.total > 0 and budget.local != 0:
            for node in model.receptive_fields(asked.node).indices:
                for feature, present in enumerate(model.graph.features[[node]].toarray()[0]):
                    if budget.flips in ("both", "delete" if present else "add"):
                        candidates.append([(node, feature)])
        for flips in candidates:
            scores = model.scores(flips)[asked.node]
            if any(scores[rival] >= scores[asked.label] for rival in asked.rivals):
                return Outcome(Verdict.SAT, witness=flips)
        return Outcome(Verdict.UNSAT if budget.total <= 1 else Verdict.UNKNOWN)
