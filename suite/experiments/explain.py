"""One instance, in words."""

from collections.abc import Iterator, Sequence

from tabulate import tabulate

from gcnbench.batch import Batch
from gcnbench.core.arrays import Array
from gcnbench.core.errors import SoundnessError, one_line
from gcnbench.core.model import Model
from gcnbench.core.outcome import BAD_WITNESS, Outcome, Verdict
from gcnbench.core.property import Properties, Property, can_change
from gcnbench.harness.api import outcomes
from gcnbench.registry import Entry
from gcnbench.verifiers.poly import rate_flips

_MOST_RATED = 10


def _flip(model: Model, names: Sequence[str] | None, first: int, second: int) -> str:
    return model.graph.threat.in_words(
        first, second, lambda node: f"{node} ({one_line(names[node])})" if names else str(node)
    )


def _question(model: Model, item: Property) -> str:
    budget, kind = item.budget, {"both": "flips", "add": "additions", "delete": "deletions"}[item.budget.flips]
    limited = budget.local is not None and (budget.perturb == "features" or budget.local < model.graph.threat.unlimited)
    asked = f"Does node {item.node} keep class {item.label} under up to {budget.total} {kind}"
    local = f", {budget.local} at one node" * limited
    if budget.perturb == "features":
        return f"{asked}{local}? The features of {model.receptive_fields(item.node).nnz} nodes reach it."
    rule = "A node may lose its last edge." if budget.isolate else "No node may lose its last edge."
    fixed = " No edge that can change affects it." * (not can_change(model, budget.kind)[item.node])
    return f"{asked} of edges{local}? {rule}{fixed}"


def _scores(rows: dict[str, Array]) -> str:
    width = len(next(iter(rows.values())))
    return tabulate(
        [[name, *scores] for name, scores in rows.items()], ["class", *map(str, range(width))], floatfmt=".4f"
    )


def explain(
    model: Model, item: Property, entries: list[Entry], timeout: float, names: Sequence[str] | None
) -> Iterator[str]:
    """Paragraphs, as they become ready. Raises SoundnessError at the end if the verifiers disagree."""
    yield _question(model, item)
    batch = Batch.of(model, Properties.of(model, [item]), timeout)
    found: dict[str, Outcome] = {entry.name: outcomes(entry, batch, strict=False)[0] for entry in entries}
    rows = [[name, outcome.verdict, outcome.bound, one_line(outcome.note)] for name, outcome in found.items()]
    yield tabulate(rows, ["verifier", "verdict", "bound", ""], floatfmt=".4f")

    scores = {"before": model.scores()[item.node]}
    witnesses = {name: outcome.witness for name, outcome in found.items() if outcome.witness is not None}
    if witnesses:
        finder = min(witnesses, key=lambda name: len(witnesses[name]))
        lines = [f"  {_flip(model, names, *flip)}" for flip in witnesses[finder]] or ["  no flip at all"]
        yield "\n".join([f"Witness from {finder}:", *lines])
        scores["after"] = model.scores(witnesses[finder])[item.node]
    yield _scores(scores)

    if item.rivals and item.budget.perturb == "features":
        rival, rated = rate_flips(model, item)
        if rated:
            rows = [[_flip(model, names, node, feature), change] for node, feature, change in rated[:_MOST_RATED]]
            heading = f"Most harmful flips by poly-topk's linear bound, against class {rival}:"
            yield heading + "\n" + tabulate(rows, ["flip", "change of the bound"], floatfmt=".4f")
    proven = [name for name, outcome in found.items() if outcome.verdict is Verdict.UNSAT] if witnesses else []
    rejected = [name for name, outcome in found.items() if outcome.note.startswith(BAD_WITNESS)]
    if proven or rejected:
        raise SoundnessError(f"a contradicted unsat or a bad witness from {', '.join(proven + rejected)}")
