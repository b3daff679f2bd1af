"""Opens what a user calls a suite: a built-in model, the challenge or a folder. And chooses among its instances."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gcnbench.core.budget import Budget
from gcnbench.core.errors import InputError, located, say
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.folder import read_folder, read_node_names
from gcnbench.formats.known_answers import CHALLENGE_TIERS, TRACK_OF_TIER
from gcnbench.instances.benchmarks import Selection, builtin_benchmark
from gcnbench.instances.builtin import LATER_NAMES, NAMES, SCIP_MPNN
from gcnbench.instances.challenge.listing import CHALLENGE, FOLDERS, SECOND_CHALLENGE
from gcnbench.instances.challenge.suite import load_challenge
from gcnbench.instances.scip_mpnn import grid

# Those whose instances are fixed: their tiers, and what loads some of those.
_FIXED_SUITES: dict[str, tuple[Collection[str], Callable[[Path | None, Collection[str]], list[Benchmark]]]] = {
    CHALLENGE: (CHALLENGE_TIERS, partial(load_challenge, FOLDERS[CHALLENGE])),
    SECOND_CHALLENGE: (tuple(TRACK_OF_TIER), partial(load_challenge, FOLDERS[SECOND_CHALLENGE])),
    SCIP_MPNN: (grid.TIERS, grid.load_grid),
}


def narrowed(benchmark: Benchmark, selection: Selection) -> Benchmark:
    """With only the instances that fit the selection, which may be none."""
    properties = benchmark.properties
    names = read_node_names(benchmark.folder, benchmark.model.graph.node_count) if benchmark.folder else None
    keep = np.isin(properties.node, selection.chosen_nodes(benchmark.model, names))

    def fits(kind: Budget) -> bool:
        if selection.isolate and not kind.isolate:
            return False
        if selection.clip not in (None, kind.clip) or selection.reach not in (None, kind.reach):
            return False
        return selection.flips in (None, kind.flips) and selection.perturb in (None, kind.perturb)

    keep &= properties.budgets.by_kind(fits)
    if selection.budgets is not None:
        keep &= np.isin(properties.total, selection.budgets)
    if selection.local is not None:
        keep &= np.isin(properties.local, selection.local)
    if selection.tiers:
        keep &= np.array([known.tier in selection.wanted_tiers for known in benchmark.known_answers()], bool)
    kept = benchmark.take(keep)
    return kept.with_timeout(selection.timeout) if selection.timeout else kept


def _with_positions_below(count: int, selection: Selection) -> Selection:
    if selection.nodes is None:
        return selection
    spans = [range(span.start, min(span.stop, count), span.step) for span in selection.nodes]
    return replace(selection, nodes=[span for span in spans if span])


def all_narrowed(benchmarks: Iterable[Benchmark], selection: Selection) -> list[Benchmark]:
    """Each one narrowed, without those that have no instance left."""
    benchmarks = list(benchmarks)
    most_targets = max((benchmark.model.target_count for benchmark in benchmarks), default=0)
    kept = []
    for benchmark in benchmarks:
        count = benchmark.model.target_count
        if count < most_targets:  # --nodes may go beyond a smaller graph. The largest refuses what goes beyond all
            kept.append(narrowed(benchmark, _with_positions_below(count, selection)))
        else:
            kept.append(narrowed(benchmark, selection))
    return [benchmark for benchmark in kept if len(benchmark.properties)]


def sampled(benchmarks: list[Benchmark], count: int, seed: int) -> list[Benchmark]:
    """`count` of all their instances. With the same seed, a larger sample holds a smaller one."""
    sizes = [len(benchmark.properties) for benchmark in benchmarks]
    ranks = np.random.default_rng(seed).permutation(sum(sizes))
    chosen = np.split(ranks < count, np.cumsum(sizes)[:-1])
    return [benchmark.take(keep) for benchmark, keep in zip(benchmarks, chosen, strict=True) if keep.any()]


def _is_built_in(suite: str) -> bool:
    """The first release's names hide a folder. A name that came later must not take the place of a user's folder."""
    if suite in LATER_NAMES:
        return not (Path(suite) / "instances.csv").exists()
    return suite in NAMES


def _with_whole_tiers(suite: str, selection: Selection, tiers: Collection[str]) -> Selection:
    """A word that is no tier stands for all that have it as a part, as `hard` does for `edges-hard`."""
    whole = []
    for word in sorted(selection.wanted_tiers):
        meant = [word] if word in tiers else [tier for tier in tiers if word in tier.split("-")]
        if not meant:
            others = f", only {', '.join(tiers)}" if tiers else ""
            raise InputError(f"{suite} has no tier {word!r}{others}")
        whole += meant
    return replace(selection, tiers=whole)


def _chosen(suite: str, whole: list[Benchmark], selection: Selection) -> list[Benchmark]:
    """The selected instances of a suite whose properties are fixed. Each budget that is asked for must have some."""
    if selection.fragile or selection.by_degree:
        option = "--fragile" if selection.fragile else "--by-degree"
        raise InputError(f"{suite}: its networks hold what {option} would change, so that is for `gcnbench generate`")
    with located(suite):
        kept = all_narrowed(whole, selection)
        lacking = set(selection.budgets or ())
        for benchmark in kept:
            lacking.difference_update(benchmark.properties.total.tolist())
        if lacking or not kept:
            what = f"with the {whole[0].model.threat.total_noun} {min(lacking)} " if lacking and whole else ""
            raise InputError(f"no instance {what}fits the options, which choose among its properties")
    return kept


def built_in_suite(suite: str, data: Path | None, selection: Selection) -> list[Benchmark]:
    if suite not in _FIXED_SUITES:
        return [builtin_benchmark(suite, data, selection)]
    tiers, load = _FIXED_SUITES[suite]
    selection = _with_whole_tiers(suite, selection, tiers)
    return _chosen(suite, load(data, selection.wanted_tiers or tiers), selection)


def open_suite(suite: str, data: Path | None, selection: Selection) -> list[Benchmark]:
    """A built-in name, or a benchmark folder. A folder with a built-in's name is written as ./name."""
    if _is_built_in(suite):
        return built_in_suite(suite, data, selection)
    if not Path(suite).is_dir():
        raise InputError(
            f"{suite} is neither a benchmark folder nor a built-in suite ({', '.join([*_FIXED_SUITES, *NAMES])})"
        )
    if suite in LATER_NAMES:
        say(f"{suite} is taken as the benchmark folder here, not as the built-in suite of that name.")
    whole = read_folder(Path(suite))
    if selection.tiers:
        tiers = {known.tier for benchmark in whole for known in benchmark.known_answers() if known.tier}
        selection = _with_whole_tiers(suite, selection, sorted(tiers))
    return _chosen(suite, whole, selection)


def only_network(suite: str, data: Path | None, selection: Selection | None = None) -> Benchmark:
    """For commands that ask their own questions of a suite's model."""
    is_built_in_model = suite in NAMES and _is_built_in(suite)
    if selection is None or not is_built_in_model:
        selection = Selection()
    benchmarks = open_suite(suite, data, selection)
    if len(benchmarks) > 1:
        raise InputError(f"{suite} holds {len(benchmarks)} networks, but this command takes one")
    return benchmarks[0]
