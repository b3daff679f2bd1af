"""The checks on a run's stored answers, after the verifiers have finished: onnxruntime's, and the referee's."""

import random
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from gcnbench.core.errors import InputError, say
from gcnbench.core.property import Property
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.known_answers import KnownAnswer, witness_cell
from gcnbench.harness.audit import OnnxCheck
from gcnbench.harness.referee import Claim, Referee, Ruling, check_known
from gcnbench.harness.results import OBJECTION_KEY, Run
from gcnbench.harness.rows import ANSWER_KEY, OPEN, properties_of
from gcnbench.harness.store import Store

_MAX_ONNX_INPUTS = 2**27  # onnxruntime needs several dense copies of the input
Objection = list[Any]  # the cells of OBJECTION_KEY, and the cause

# ---- onnxruntime


def check_with_onnxruntime(store: Store, run: Run, sample: int | None) -> bool:
    """Run `sample` witnesses per network and verifier, or all, unless that was done. True if it objects to any."""
    record = store.manifest["onnxruntime"]
    checked_counts = record.setdefault("samples", {})
    objections = []
    if sample != 0:
        witnessed = run.rows[(run.rows.verdict == "sat") & ~run.rows.lost]
        for benchmark in store.benchmarks:
            graph = benchmark.model.graph
            record["too_large"] = sorted(set(record.get("too_large", [])) - {benchmark.name})
            counts = checked_counts.setdefault(benchmark.name, {})
            if sample is not None and graph.node_count * graph.feature_count > _MAX_ONNX_INPUTS:
                record["too_large"].append(benchmark.name)
            else:
                rows = witnessed[witnessed.network == benchmark.name]
                objections += _check_network(benchmark, run, rows, sample, counts)
    record["objections"] += [objection for objection in objections if objection not in record["objections"]]
    checked = sum(sum(counts.values()) for counts in checked_counts.values())
    record["checked"] = max(record["checked"], checked)
    return bool(objections)


def _check_network(
    benchmark: Benchmark, run: Run, rows: pd.DataFrame, sample: int | None, counts: dict[str, int]
) -> list[Objection]:
    """`counts` says how many witnesses of each verifier have been run, and is brought up to date."""
    check = None  # loading the network is slow, and there may be nothing to do
    objections = []
    for verifier, own in rows.groupby("verifier", observed=True):
        count = len(own) if sample is None else min(sample, len(own))
        if counts.get(verifier, 0) >= count:
            continue
        if check is None:
            check = OnnxCheck(benchmark.onnx_bytes(), benchmark.model)
        sampler = random.Random(f"{benchmark.name} {verifier}")  # seeded, so that a run can be repeated
        chosen = own.iloc[sampler.sample(range(len(own)), count)]
        objections += _objections(check, run, chosen)
        counts[verifier] = count
    return objections


def _objections(check: OnnxCheck, run: Run, rows: pd.DataFrame) -> list[Objection]:
    properties = properties_of(rows, check.model)
    keys = rows[OBJECTION_KEY].to_numpy().tolist()
    witnesses = tqdm(run.witnesses(rows).values(), "onnxruntime", leave=False, disable=None)
    objections = []
    for position, witness in enumerate(witnesses):
        cause = check.objection(properties[position], witness)
        if cause:
            objections.append([*keys[position], cause])
    return objections


# ---- The referee


def known_answers(benchmark: Benchmark) -> dict[Property, KnownAnswer]:
    """With their witnesses replayed."""
    if not benchmark.answers:
        return {}
    try:
        known = benchmark.answers.read()
        check_known(benchmark.model, known)
    except InputError as error:
        raise InputError(f"{error}. Mend that file, or give --no-referee") from None
    if not any(answer.tier or answer.verdict != "unknown" for answer in known.values()):
        say(f"{benchmark.answers.path} answers none of the properties of {benchmark.name}")
    return known


def call_referee(store: Store, run: Run, seconds: float, jobs: int) -> bool:
    """Rule on the claims that have no ruling yet, or were left open in less time. True if there were any."""
    rows = _awaiting_ruling(run.rows, seconds)
    for benchmark in store.benchmarks:
        own = rows[rows.network == benchmark.name].sort_values(["node", "instance"])
        if not own.empty:
            _rule_on_network(store, benchmark, own, seconds, jobs)
    return not rows.empty


def _awaiting_ruling(rows: pd.DataFrame, seconds: float) -> pd.DataFrame:
    """A built-in verifier's claim comes before the referee only where it goes against a known answer."""
    against_known_answer = (rows.known == "sat") & (rows.verdict == "unsat")
    rows = rows[~rows.native | against_known_answer]
    claims_something = (rows.verdict == "unsat") | (rows.bound > -np.inf)
    never_ruled_on = rows.limit == 0
    unsettled = never_ruled_on | (rows.on_proof == OPEN) | (rows.on_bound == OPEN)
    return rows[claims_something & unsettled & (rows.limit < seconds)]


def _rule_on_network(store: Store, benchmark: Benchmark, rows: pd.DataFrame, seconds: float, jobs: int) -> None:
    properties = properties_of(rows, benchmark.model)
    bounds = rows.bound.fillna(-np.inf).tolist()
    claims = [
        Claim(properties[position], proof=verdict == "unsat", bound=bounds[position])
        for position, verdict in enumerate(rows.verdict)
    ]
    referee = Referee(benchmark.model, known_answers(benchmark), seconds, jobs)
    start = 0
    with tqdm(desc=f"{benchmark.name}: referee", total=len(claims), leave=False, disable=None) as bar:
        for rulings in referee.review(claims):
            end = start + len(rulings)
            store.append_rulings(_ruling_table(rows.iloc[start:end], claims[start:end], rulings, seconds))
            bar.update(len(rulings))
            start = end


def _ruling_table(rows: pd.DataFrame, claims: list[Claim], rulings: list[Ruling], seconds: float) -> pd.DataFrame:
    """The lines of referee.csv for these rows of results."""
    witnesses = [
        witness_cell(claim.property.budget, ruling.witness) for claim, ruling in zip(claims, rulings, strict=True)
    ]
    return rows[[*ANSWER_KEY, "verdict", "bound"]].assign(
        on_proof=[ruling.on_proof for ruling in rulings],
        on_bound=[ruling.on_bound for ruling in rulings],
        limit=seconds,
        evidence=[ruling.evidence for ruling in rulings],
        witness=witnesses,
    )
