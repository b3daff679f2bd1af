"""One instance, in words."""

from collections.abc import Iterator, Sequence

from tabulate import tabulate

from gcnbench.batch import Batch
from gcnbench.core.arrays import Array
from gcnbench.core.errors import SoundnessError, one_line
from gcnbench.core.model import Model
from gcnbench.core.outcome import BAD_WITNESS, Outcome, Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.threat import Witness
from gcnbench.harness.api import outcomes
from gcnbench.registry import VerifierEntry
from gcnbench.threats.features.threat import FeatureFlips
from gcnbench.verifiers.features.poly import rate_flips

_MOST_RATED = 10


def _in_words(model: Model, names: Sequence[str] | None, witness: Witness) -> list[str]:
    def name_of(node: int) -> str:
        return f"{node} ({one_line(names[node])})" if names else str(node)

    return model.threat.witness_in_words(witness, name_of)


def _scores_table(rows: dict[str, Array], classes: int) -> str:
    heading = ["class", *map(str, range(classes))]
    return tabulate([[name, *scores] for name, scores in rows.items()], heading, floatfmt=".4f")


def _witness_paragraph(model: Model, names: Sequence[str] | None, finder: str, witness: Witness) -> str:
    changes = _in_words(model, names, witness) or [f"no {model.threat.change_noun} at all"]
    return "\n".join([f"Witness from {finder}:", *(f"  {change}" for change in changes)])


def _harmful_flips(model: Model, item: Property, names: Sequence[str] | None) -> str:
    """Empty for any threat but flips of features, and where poly-topk rates no flip."""
    if not item.rivals or not isinstance(model.threat, FeatureFlips):
        return ""
    rival, rated = rate_flips(model, item)
    if not rated:
        return ""
    rows = []
    for node, feature, change in rated[:_MOST_RATED]:
        (flip,) = _in_words(model, names, [(node, feature)])
        rows.append([flip, change])
    heading = f"Most harmful flips by poly-topk's linear bound, against class {rival}:"
    return heading + "\n" + tabulate(rows, ["flip", "change of the bound"], floatfmt=".4f")


def _check_agreement(found: dict[str, Outcome]) -> None:
    wrong = []
    if any(outcome.witness is not None for outcome in found.values()):
        wrong += [name for name, outcome in found.items() if outcome.verdict is Verdict.UNSAT]
    wrong += [name for name, outcome in found.items() if outcome.note.startswith(BAD_WITNESS)]
    if wrong:
        raise SoundnessError(f"a contradicted unsat or a bad witness from {', '.join(wrong)}")


def explain(
    model: Model, item: Property, entries: list[VerifierEntry], timeout: float, names: Sequence[str] | None
) -> Iterator[str]:
    """Paragraphs, as they become ready. Raises SoundnessError at the end if the verifiers disagree."""
    yield model.threat.question_in_words(item)
    batch = Batch.of(model, Properties.of(model, [item]), timeout)
    found: dict[str, Outcome] = {entry.name: outcomes(entry, batch, strict=False)[0] for entry in entries}
    rows = [[name, outcome.verdict, outcome.bound, one_line(outcome.note)] for name, outcome in found.items()]
    yield tabulate(rows, ["verifier", "verdict", "bound", ""], floatfmt=".4f")

    scores = {"before": model.scores()[item.node]}
    witnesses = {name: outcome.witness for name, outcome in found.items() if outcome.witness is not None}
    if witnesses:
        finder = min(witnesses, key=lambda name: len(model.threat.encode(witnesses[name])))  # of the shortest
        yield _witness_paragraph(model, names, finder, witnesses[finder])
        scores["after"] = model.scores(witnesses[finder])[item.node]
    yield _scores_table(scores, model.class_count)

    harmful = _harmful_flips(model, item, names)
    if harmful:
        yield harmful
    _check_agreement(found)
