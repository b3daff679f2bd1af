"""A run: every verifier on every instance, stored, resumable and cross-checked."""

from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from gcnbench.batch import Batch, NativeVerifier, Parts
from gcnbench.core.errors import one_line, say
from gcnbench.formats.folder import Benchmark, file_stem
from gcnbench.harness import referee, review
from gcnbench.harness.audit import audit
from gcnbench.harness.cluster import Cluster, connect
from gcnbench.harness.isolation import Conditions
from gcnbench.harness.results import Run, read_run
from gcnbench.harness.session import Session, default_conditions, ready
from gcnbench.harness.store import Store, Task, clear, exclusive
from gcnbench.jit.threads import core_count
from gcnbench.registry import Entry


@dataclass(frozen=True)
class Options:
    """How a run is carried out. None of it changes what is asked."""

    jobs: int = field(default_factory=core_count)
    onnx_checks: int | None = 3  # witnesses per network and verifier; None: all
    memory: int | None = None  # bytes per process of an outside verifier
    scheduler: str | None = None
    one_at_a_time: bool = False
    referee_seconds: float | None = referee.DEFAULT_SECONDS  # None: no referee
    fresh: bool = False
    only_able: bool = False  # leave a built-in verifier out where it does not know the threat


def distinct(benchmarks: list[Benchmark]) -> list[Benchmark]:
    """The benchmarks under names that differ, also as file names."""
    named: dict[str, Benchmark] = {}
    for benchmark in benchmarks:
        name = one_line(benchmark.name, 100)
        while file_stem(name).lower() in named:
            name += f"-{len(named) + 1}"
        named[file_stem(name).lower()] = replace(benchmark, name=name)
    return list(named.values())


def _locally(store: Store, entry: Entry, batch: Batch, conditions: Conditions) -> Parts:
    with Session(entry, batch.model, conditions) as session:
        yield from session.answer(batch)
        untimed = store.manifest["warm_up_seconds"]
        untimed[entry.name] = max(untimed.get(entry.name, 0), round(session.untimed_seconds, 2))


def _carry_out(store: Store, task: Task, options: Options, cluster: Cluster | None) -> None:
    benchmark, entry, count = task.benchmark, task.entry, len(task.benchmark.properties)
    batch = Batch(benchmark.model, benchmark.properties, benchmark.timeouts, options.jobs).take(task.rows)
    memory = options.memory or default_conditions(options.jobs).memory
    conditions = Conditions(memory, options.one_at_a_time, logs=store.begin(task))
    parts = (
        cluster.answer(entry, benchmark, batch, conditions) if cluster else _locally(store, entry, batch, conditions)
    )
    bar = tqdm(
        desc=f"{benchmark.name}: {entry.name}", total=count, initial=count - len(task.rows), leave=False, disable=None
    )
    with closing(parts), bar:
        for part in parts:
            store.append(task, part, audit(batch, part))
            bar.update(len(part))


def execute(folder: Path, benchmarks: list[Benchmark], entries: list[Entry], options: Options) -> Run:
    """Carry out whatever the folder does not hold yet. Returns all that it then holds: pass that to `find_faults`."""
    if options.referee_seconds and not all(entry.native for entry in entries):
        for benchmark in benchmarks:  # a fault in the known answers should not wait for the end of a long run
            review.known_answers(benchmark)
    with ExitStack() as stack:
        cluster = stack.enter_context(connect(options.scheduler)) if options.scheduler else None
        stack.enter_context(exclusive(folder))
        if options.fresh:
            clear(folder)
        plan = [(b, [e for e in entries if e.serves(b.model) or not options.only_able]) for b in benchmarks]
        store = Store(folder, plan, options.jobs, options.one_at_a_time)
        asked = sum(len(own) * len(benchmark.properties) for benchmark, own in plan)
        if done := asked - sum(len(task.rows) for task in store.tasks):
            say(f"Resuming {folder}: {done:,} of {asked:,} already done. To start again, give `gcnbench run` --fresh.")
        native = (
            task.entry.for_model(task.benchmark.model) for task in store.tasks if task.entry.native and not cluster
        )
        verifiers = (entry.load() for entry in native)
        # All at once, so that compiling keeps every core busy.
        ready(list({type(v): v for v in verifiers if isinstance(v, NativeVerifier)}.values()))
        for task in store.tasks:
            _carry_out(store, task, options, cluster)
        run = _sorted(store, read_run(folder))
        objected = review.check_with_onnxruntime(store, run, options.onnx_checks)
        store.update(complete=not run.missing)
        ruled = options.referee_seconds and review.call_referee(store, run, options.referee_seconds, options.jobs)
        if objected or ruled:
            return read_run(folder)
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
