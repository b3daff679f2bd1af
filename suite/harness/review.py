"""The checks on a run's stored answers, after the verifiers have finished: onnxruntime's, and the referee's."""

import random

import numpy as np
import pandas as pd
from tqdm import tqdm

from gcnbench.core.errors import InputError, say
from gcnbench.core.property import Property
from gcnbench.formats.folder import Benchmark
from gcnbench.formats.known_answers import Known, witness_cell
from gcnbench.harness.audit import OnnxCheck
from gcnbench.harness.referee import Claim, Referee, check_known
from gcnbench.harness.results import OBJECTION_KEY, Run
from gcnbench.harness.rows import ANSWER_KEY, OPEN, properties_of
from gcnbench.harness.store import Store

_MAX_ONNX_INPUTS = 2**27  # onnxruntime needs several dense copies of the input


def check_with_onnxruntime(store: Store, run: Run, sample: int | None) -> bool:
    """Run `sample` witnesses per network and verifier, or all, unless that was done. True if it objects to any."""
    record = store.manifest["onnxruntime"]
    done, objections = record.setdefault("samples", {}), []
    broken = run.rows[(run.rows.verdict == "sat") & ~run.rows.lost]
    for benchmark in store.benchmarks if sample != 0 else []:
        graph, check = benchmark.model.graph, None
        too_large = sample is not None and graph.node_count * graph.feature_count > _MAX_ONNX_INPUTS
        record["too_large"] = sorted(set(record.get("too_large", [])) - {benchmark.name}) + [benchmark.name] * too_large
        counts = done.setdefault(benchmark.name, {})
        for verifier, own in broken[broken.network == benchmark.name].groupby("verifier", observed=True):
            count = min(len(own), sample or len(own))
            if too_large or counts.get(verifier, 0) >= count:
                continue
            check = check or OnnxCheck(benchmark.onnx_bytes(), benchmark.model)
            chosen = own.iloc[random.Random(f"{benchmark.name} {verifier}").sample(range(len(own)), count)]
            asked, places = properties_of(chosen, benchmark.model), chosen[OBJECTION_KEY].to_numpy().tolist()
            for row, witness in enumerate(
                tqdm(run.witnesses(chosen).values(), "onnxruntime", leave=False, disable=None)
            ):
                if objection := check.objection(asked[row], witness):
                    objections.append([*places[row], objection])
            counts[verifier] = count
    record["objections"] += [objection for objection in objections if objection not in record["objections"]]
    record["checked"] = max(record["checked"], sum(sum(counts.values()) for counts in done.values()))
    return bool(objections)


def known_answers(benchmark: Benchmark) -> dict[Property, Known]:
    try:
        known = benchmark.answers.read() if benchmark.answers else {}
        check_known(benchmark.model, known)
    except InputError as error:
        raise InputError(f"{error}. Mend that file, or give --no-referee") from None
    if benchmark.answers and not any(item.tier or item.verdict != "unknown" for item in known.values()):
        say(f"{benchmark.answers.path} answers none of the properties of {benchmark.name}")
    return known


def call_referee(store: Store, run: Run, seconds: float, jobs: int) -> bool:
    """Rule on the claims that have no ruling yet, or were left open in less time. True if there were any.

    A built-in verifier's claim comes before the referee only where it goes against a known answer.
    """
    rows = run.rows[~run.rows.native | ((run.rows.known == "sat") & (run.rows.verdict == "unsat"))]
    unsettled = (rows.on_proof == OPEN) | (rows.on_bound == OPEN) | (rows.limit == 0)
    rows = rows[((rows.verdict == "unsat") | (rows.bound > -np.inf)) & unsettled & (rows.limit < seconds)]
    for benchmark in store.benchmarks:
        own = rows[rows.network == benchmark.name].sort_values(["node", "instance"])
        if own.empty:
            continue
        asked, bounds = properties_of(own, benchmark.model), own.bound.fillna(-np.inf).tolist()
        claims = [Claim(asked[row], verdict == "unsat", bounds[row]) for row, verdict in enumerate(own.verdict)]
        referee, start = Referee(benchmark.model, known_answers(benchmark), seconds, jobs), 0
        with tqdm(desc=f"{benchmark.name}: referee", total=len(claims), leave=False, disable=None) as bar:
            for rulings in referee.review(claims):
                ruled = own.iloc[start : start + len(rulings)][[*ANSWER_KEY, "verdict", "bound"]]
                shown = [witness_cell(claims[start].property.budget, ruling.witness) for ruling in rulings]
                found = pd.DataFrame(map(vars, rulings), ruled.index).assign(witness=shown, limit=seconds)
                store.append_rulings(ruled.join(found))
                start += len(rulings)
                bar.update(len(rulings))
    return not rows.empty
