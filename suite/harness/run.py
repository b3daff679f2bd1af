"""A run: every verifier on every instance, stored, resumable and cross-checked."""

import random
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from gcnbench.adapter import Batch, Parts
from gcnbench.compiled.jit import core_count
from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.folder import Benchmark, file_stem
from gcnbench.harness import witnesses
from gcnbench.harness.audit import OnnxCheck, audit
from gcnbench.harness.cluster import connect
from gcnbench.harness.faults import FAULT_COLUMNS
from gcnbench.harness.results import Run, read_run
from gcnbench.harness.session import Session, default_memory
from gcnbench.harness.store import Store, exclusive
from gcnbench.registry import Entry

_MAX_ONNX_INPUTS = 2**27  # onnxruntime needs several dense copies of the input


@dataclass(frozen=True)
class Options:
    """How a run is carried out. None of it changes what is asked."""

    jobs: int = field(default_factory=core_count)
    onnx_checks: int | None = 3  # witnesses per network and verifier; None: all
    memory: int | None = None  # bytes per process of an outside verifier
    scheduler: str | None = None


def distinct(benchmarks: list[Benchmark]) -> list[Benchmark]:
    """The benchmarks under names that differ, also as file names."""
    named: dict[str, Benchmark] = {}
    for benchmark in benchmarks:
        name = one_line(benchmark.name, 100)
        while file_stem(name).lower() in named:
            name += f"-{len(named) + 1}"
        named[file_stem(name).lower()] = replace(benchmark, name=name)
    return list(named.values())


def _locally(store: Store, entry: Entry, benchmark: Benchmark, batch: Batch, memory: int) -> Parts:
    with Session(entry, batch.model, memory) as session:
        store.manifest["warm_up_seconds"].setdefault(entry.name, round(session.warm_up_seconds, 2))
        try:
            yield from session.answer(batch)
        finally:
            if session.log:
                (store.folder / "logs").mkdir(exist_ok=True)
                (store.folder / "logs" / f"{file_stem(benchmark.name)}.{entry.name}.log").write_bytes(session.log)


def execute(folder: Path, benchmarks: list[Benchmark], entries: list[Entry], options: Options) -> Run:
    """Carry out whatever the folder does not hold yet. Pass the result to `find_faults`."""
    memory = options.memory or default_memory(options.jobs)
    with ExitStack() as stack:
        cluster = stack.enter_context(connect(options.scheduler, memory)) if options.scheduler else None
        stack.enter_context(exclusive(folder))
        store = Store(folder, benchmarks, entries, options.jobs)
        for benchmark in benchmarks:
            whole = Batch(benchmark.model, benchmark.properties, benchmark.timeouts, options.jobs)
            for entry in entries:
                instances, count = store.remaining(benchmark, entry.name), len(benchmark.properties)
                if not len(instances):
                    continue
                batch, title = whole.take(instances), f"{benchmark.name}: {entry.name}"
                if cluster:
                    parts = cluster.answer(entry, benchmark, batch)
                else:
                    parts = _locally(store, entry, benchmark, batch, memory)
                bar = tqdm(desc=title, total=count, initial=count - len(instances), leave=False, disable=None)
                with closing(parts), bar:
                    for part in parts:
                        store.append(benchmark, entry.name, instances[part.rows], part, audit(batch, part))
                        bar.update(len(part))
        run = _sorted(store, read_run(folder))
        store.update(onnxruntime=_onnx_checks(store, benchmarks, run.rows, options.onnx_checks), complete=True)
        return replace(run, manifests=[run.manifests[0] | store.manifest])


def _sorted(store: Store, run: Run) -> Run:
    """Rows arrive as they finish; the finished file has one order for any number of jobs."""
    keys = [
        run.rows[name].cat.set_categories(order).cat.codes
        for name, order in (("verifier", run.verifiers), ("network", list(run.networks)))
    ]
    order = np.lexsort([run.rows.instance, *keys])
    if (np.diff(order) == 1).all():
        return run
    store.reorder(order)
    return replace(run, rows=run.rows.take(order).reset_index(drop=True))


def _onnx_checks(
    store: Store, benchmarks: list[Benchmark], rows: pd.DataFrame, sample: int | None
) -> dict[str, object]:
    earlier = store.manifest["onnxruntime"]
    if "sample" in earlier and (earlier["sample"] is None or (sample is not None and sample <= earlier["sample"])):
        return earlier
    checked, objections, skipped = 0, [], []
    broken = rows.loc[rows.verdict == "sat", [*FAULT_COLUMNS[:-1], "instance"]]
    for benchmark in benchmarks if sample != 0 else []:
        graph, own = benchmark.model.graph, broken[broken.network == benchmark.name]
        if sample is not None and graph.node_count * graph.feature_count > _MAX_ONNX_INPUTS:
            skipped.append(benchmark.name)
            continue
        check = OnnxCheck(benchmark.onnx_bytes(), benchmark.model) if len(own) else None
        for verifier, found in own.groupby("verifier", observed=True):
            path = witnesses.witness_path(store.folder, benchmark.name, str(verifier))
            stored, count = witnesses.decode(path)[0], min(len(found), sample or len(found))
            chosen = random.Random(f"{benchmark.name} {verifier}").sample(range(len(found)), count)
            places = found.iloc[chosen].to_numpy().tolist()
            for *place, instance in tqdm(places, "onnxruntime", leave=False, disable=None):
                if instance not in stored:
                    raise InputError(f"{path}: the witness of instance {instance} is missing")
                assert check is not None
                checked += 1
                if objection := check.objection(benchmark.properties[instance], stored[instance]):
                    objections.append([*place, objection])
    return {"sample": sample, "checked": checked, "objections": objections, "too_large": skipped}
