"""What the benchmarks share."""

from collections import Counter

import numpy as np

from gcnbench.batch import Batch
from gcnbench.core.outcome import VERDICTS
from gcnbench.core.property import Properties
from gcnbench.harness.session import Session, default_conditions


def random_targets(model, count):
    return np.sort(np.random.default_rng(0).permutation(model.target_count)[:count])


def answers_with_seconds(entry, instances, timeout, jobs=1):
    """The verdict and the seconds of each (model, property), on one core, with the verifier's start off the clock.

    With one job they are asked one by one, so that they share no work.
    """
    found = {}
    for model in dict.fromkeys(model for model, _ in instances):
        positions = [position for position, (own_model, _) in enumerate(instances) if own_model is model]
        with Session(entry, model, default_conditions(jobs)) as session:
            for together in [positions] if jobs > 1 else [[position] for position in positions]:
                properties = Properties.of(model, [instances[position][1] for position in together])
                for part in session.answer(Batch.of(model, properties, timeout, jobs)):
                    for row, verdict, seconds in zip(part.rows, part.verdict, part.seconds, strict=True):
                        found[together[row]] = VERDICTS[verdict].value, float(seconds)
    return [found[position] for position in range(len(instances))]


def print_comparison(ours, theirs, name):
    """Both are from `answers_with_seconds`, on the same instances: ours by `exact`, and theirs by `name`."""
    pairs = list(zip(ours, theirs, strict=True))
    decided = [(mine, other) for mine, other in pairs if other[0] in ("sat", "unsat")]
    assert all(mine[0] == other[0] for mine, other in decided)
    seconds = np.array([[mine[1], other[1]] for mine, other in decided])
    print("exact:", Counter(mine[0] for mine, _ in pairs), f"{name}:", Counter(other[0] for _, other in pairs))
    print(f"seconds on those that {name} decides:", seconds.sum(axis=0))
    print("least ratio, and its quartiles:", np.percentile(seconds[:, 1] / seconds[:, 0], [0, 25, 50, 75]))
