"""A run: every verifier on every instance, stored, resumable and cross-checked."""

from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from gcnbench.batch import Batch, NativeVerifier, Parts
from gcnbench.core.errors import one_line, say
from gcnbench.formats.benchmark import Benchmark, file_stem
from gcnbench.harness import referee, review
from gcnbench.harness.audit import audit
from gcnbench.harness.cluster import Cluster, connect
from gcnbench.harness.conditions import Conditions
from gcnbench.harness.results import Run, read_run
from gcnbench.harness.session import Session, default_conditions, load_kernels
from gcnbench.harness.store import Assignment, Store, Task, clear, exclusive
from gcnbench.jit.threads import core_count
from gcnbench.registry import VerifierEntry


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


def execute(folder: Path, benchmarks: list[Benchmark], entries: list[VerifierEntry], options: Options) -> Run:
    """Carry out whatever the folder does not hold yet. Returns all that it then holds: pass that to `find_faults`."""
    if options.referee_seconds and not all(entry.native for entry in entries):
        for benchmark in benchmarks:  # a fault in the known answers should not wait for the end of a long run
            review.known_answers(benchmark)
    with ExitStack() as stack:
        cluster = stack.enter_context(connect(options.scheduler)) if options.scheduler else None
        stack.enter_context(exclusive(folder))
        if options.fresh:
            clear(folder)
        plan = [_assignment(benchmark, entries, options.only_able) for benchmark in benchmarks]
        store = Store(folder, plan, jobs=options.jobs, one_at_a_time=options.one_at_a_time)
        _say_if_resuming(store, plan)
        if cluster is None:
            load_kernels(_native_verifiers(store.tasks))  # all at once, so that compiling keeps every core busy
        for task in store.tasks:
            _carry_out(store, task, options, cluster)
        return _reviewed(store, _sorted(store, read_run(folder)), options)


def _assignment(benchmark: Benchmark, entries: list[VerifierEntry], only_able: bool) -> Assignment:
    if only_able:
        entries = [entry for entry in entries if entry.serves(benchmark.model)]
    return Assignment(benchmark, entries)


def _say_if_resuming(store: Store, plan: list[Assignment]) -> None:
    asked = sum(len(entries) * len(benchmark.properties) for benchmark, entries in plan)
    done = asked - sum(len(task.rows) for task in store.tasks)
    if done:
        say(
            f"Resuming {store.folder}: {done:,} of {asked:,} already done. To start again, give `gcnbench run` --fresh."
        )


def _native_verifiers(tasks: list[Task]) -> list[NativeVerifier]:
    """One of each class that the tasks need."""
    by_class = {}
    for task in tasks:
        if task.entry.native:
            verifier = task.entry.for_model(task.benchmark.model).load()
            if isinstance(verifier, NativeVerifier):
                by_class[type(verifier)] = verifier
    return list(by_class.values())


def _answer_locally(store: Store, entry: VerifierEntry, batch: Batch, conditions: Conditions) -> Parts:
    with Session(entry, batch.model, conditions) as session:
        yield from session.answer(batch)
        untimed = store.manifest["warm_up_seconds"]
        untimed[entry.name] = max(untimed.get(entry.name, 0), round(session.untimed_seconds, 2))


def _carry_out(store: Store, task: Task, options: Options, cluster: Cluster | None) -> None:
    benchmark = task.benchmark
    batch = Batch(benchmark.model, benchmark.properties, benchmark.timeouts, options.jobs).take(task.rows)
    memory = options.memory or default_conditions(options.jobs).memory
    conditions = Conditions(memory, options.one_at_a_time, logs=store.begin(task))
    if cluster is None:
        parts = _answer_locally(store, task.entry, batch, conditions)
    else:
        parts = cluster.answer(task.entry, benchmark, batch, conditions)
    title = f"{benchmark.name}: {task.entry.name}"
    total = len(benchmark.properties)
    bar = tqdm(desc=title, total=total, initial=total - len(task.rows), leave=False, disable=None)
    with closing(parts), bar:
        for part in parts:
            replays = audit(batch, part)
            store.append(task, part, replays)
            bar.update(len(part))


def _sorted(store: Store, run: Run) -> Run:
    """Rows arrive as they finish. The finished file goes by network, verifier and instance, for any number of jobs."""
    network_rank = run.rows.network.cat.set_categories(list(run.networks)).cat.codes
    verifier_rank = run.rows.verifier.cat.set_categories(run.verifiers).cat.codes
    order = np.lexsort([run.rows.instance, verifier_rank, network_rank])
    if (np.diff(order) == 1).all():
        return run
    store.reorder(order)
    return replace(run, rows=run.rows.take(order).reset_index(drop=True))


def _reviewed(store: Store, run: Run, options: Options) -> Run:
    """The run after onnxruntime's check and the referee's. The folder is read again only if they added to its rows."""
    objected = review.check_with_onnxruntime(store, run, options.onnx_checks)
    store.update(complete=not run.missing)
    ruled = False
    if options.referee_seconds:
        ruled = review.call_referee(store, run, options.referee_seconds, options.jobs)
    if objected or ruled:
        return read_run(store.folder)
    (manifest,) = run.manifests
    return replace(run, manifests=[manifest | store.manifest])
