"""Adds verifiers, networks and instances to a run's manifest, unless that would mix results that cannot be compared.

Every instance of a network has a *number*, the column `instance` of results.csv. The first selection of instances is
numbered in its order. In a later selection, an instance that has a row already keeps its number, and the others get
new ones.
"""

import numpy as np
import pandas as pd

from gcnbench.core.arrays import Array
from gcnbench.core.errors import InputError
from gcnbench.formats.benchmark import Benchmark, file_stem
from gcnbench.harness.manifest import Manifest, NetworkEntry, network_facts, note_known_answers, note_unchangeable
from gcnbench.harness.results import ONE_CORE, SHARED, SINGLE
from gcnbench.harness.rows import QUESTION_COLUMNS, question_columns
from gcnbench.registry import VerifierEntry


class Conflict(InputError):
    """What is asked cannot be compared with what the folder holds."""


def _timing_method(entry: VerifierEntry, one_at_a_time: bool) -> str:
    if one_at_a_time:
        return ONE_CORE
    if entry.native or entry.batch_size > 1:
        return SHARED
    return SINGLE


def admit_verifier(manifest: Manifest, entry: VerifierEntry, one_at_a_time: bool) -> None:
    timing = _timing_method(entry, one_at_a_time)
    fingerprint = manifest["settings"]["verifiers"].setdefault(entry.name, entry.fingerprint)
    if fingerprint != entry.fingerprint:
        raise Conflict(f"the verifier {entry.name} has changed")
    facts = manifest["verifiers"].setdefault(entry.name, {"timing": timing, "options": entry.options})
    ran_one_at_a_time = facts["timing"] == ONE_CORE
    if ran_one_at_a_time != one_at_a_time:
        raise Conflict(f"{entry.name} ran {'with' if ran_one_at_a_time else 'without'} --one-at-a-time")


def stored_name(manifest: Manifest, benchmark: Benchmark) -> str:
    """The name under which the folder has this network, or can have it. A network is known by its content."""
    existing_names = []
    for name, facts in manifest["networks"].items():
        if facts["digest"] == benchmark.model.digest:
            existing_names.append(name)
        elif file_stem(name).lower() == file_stem(benchmark.name).lower():
            raise Conflict(f"the network {name} has changed")
    if existing_names and benchmark.name not in existing_names:
        return existing_names[0]
    return benchmark.name


def admit_instances(manifest: Manifest, benchmark: Benchmark, stored_rows: pd.DataFrame) -> Array:
    """Returns the number of each instance. `stored_rows` are the results that the folder has on this network."""
    identity = benchmark.identity()
    stored_identity = manifest["settings"]["networks"].setdefault(benchmark.name, identity)
    facts = manifest["networks"].setdefault(benchmark.name, network_facts(benchmark))
    manifest["asked"].setdefault(benchmark.name, {})
    manifest["format"] = max(manifest["format"], benchmark.model.threat.run_format_version)
    if benchmark.model.graph.is_pooled:  # an earlier release would report its graphs as nodes
        manifest["format"] = max(manifest["format"], 3)
    note_unchangeable(facts, benchmark)
    if stored_identity == identity:
        numbers = np.arange(len(benchmark.timeouts))
        _note_time_limits(facts, identity["timeout"], benchmark.timeouts)
    else:
        numbers = _admit_later_selection(manifest, benchmark, stored_rows)
    note_known_answers(facts, benchmark, numbers)
    return numbers


def _admit_later_selection(manifest: Manifest, benchmark: Benchmark, stored_rows: pd.DataFrame) -> Array:
    identity = manifest["settings"]["networks"][benchmark.name]
    facts = manifest["networks"][benchmark.name]
    stored = stored_rows.drop_duplicates("instance").sort_values("instance")[[*QUESTION_COLUMNS, "instance"]]

    stored_numbers = _stored_numbers(benchmark, stored)
    is_new = stored_numbers.isna().to_numpy()
    first_new = int(stored.instance.to_numpy().max(initial=-1)) + 1
    numbers = np.where(is_new, first_new + np.cumsum(is_new) - 1, stored_numbers).astype(np.int64)

    limits = benchmark.timeouts
    least, largest = identity["timeout"]
    stored_limits = _stored_time_limits(facts, identity["timeout"], first_new)
    asked_again = limits[~is_new]
    differs = np.abs(stored_limits[numbers[~is_new]] - asked_again) > 0  # false where the stored one is not known
    if differs.any() or (asked_again < least).any() or (asked_again > largest).any():
        span = " to ".join(f"{seconds:g}" for seconds in sorted({least, largest}))
        raise Conflict(f"instances of {benchmark.name} had another time limit, of {span} s")

    if is_new.any():
        identity["instances"] = "several selections"
        identity["timeout"] = [min(least, limits.min()), max(largest, limits.max())]
        facts["instances"] = len(stored) + int(is_new.sum())
        _note_time_limits(facts, identity["timeout"], np.concatenate([stored_limits, limits[is_new]]))
    return numbers


def _stored_numbers(benchmark: Benchmark, stored: pd.DataFrame) -> pd.Series:
    """For each of the benchmark's instances, the number of the stored one that asks the same, or NaN."""
    asked = pd.DataFrame(question_columns(benchmark.properties))
    return _with_repeat_count(asked).merge(_with_repeat_count(stored), how="left").instance


def _with_repeat_count(questions: pd.DataFrame) -> pd.DataFrame:
    """A folder may list a property twice, and each is an instance. The count pairs the second with the second."""
    questions = questions.astype({"flips": str, "rivals": str})
    return questions.assign(repeat=questions.groupby(QUESTION_COLUMNS).cumcount())


def _stored_time_limits(facts: NetworkEntry, limit_range: list[float], count: int) -> Array:
    """Of the first `count` instances. NaN where it is not known, as the first release kept only their range."""
    if "limits" in facts:
        return np.array(facts["limits"], float)[:count]
    least, largest = limit_range
    return np.full(count, least if least == largest else np.nan, float)


def _note_time_limits(facts: NetworkEntry, limit_range: list[float], limits: Array) -> None:
    """They are listed by instance only if they differ."""
    least, largest = limit_range
    if least != largest:
        facts["limits"] = [None if np.isnan(limit) else limit for limit in limits.tolist()]
