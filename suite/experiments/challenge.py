"""Chooses the challenge's instances, by running the verifiers on many candidates. It resumes.

The upper tiers depend on the clock, so another machine would choose other instances; the package ships one choice
for good.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from gcnbench import registry
from gcnbench.core.arrays import Array
from gcnbench.core.errors import SoundnessError
from gcnbench.core.outcome import Verdict
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.known_answers import BRANCHING, JENSEN, PAPER, SMALL, UNSOLVED, KnownAnswer
from gcnbench.harness.audit import OnnxCheck
from gcnbench.harness.faults import find_faults
from gcnbench.harness.merging import merge
from gcnbench.harness.rows import PROPERTY_COLUMNS, properties_of
from gcnbench.harness.run import Options, execute
from gcnbench.instances.benchmarks import Selection, make_benchmark
from gcnbench.instances.builtin import SHIPPED, load_builtin
from gcnbench.instances.challenge.suite import TIMEOUT, Listed, write_listing

_SIZES = {SMALL: 30, PAPER: 60, JENSEN: 70, BRANCHING: 80}  # up to half of each is `sat`
_OPEN_SIZE = 60
# The small tier only deletes, at nodes that have few ones in their receptive field.
_SMALL_MODEL = "citeseer-gcn2"
_SMALL_BUDGETS = (1, 2, 3, 5)
_MOST_FREE_INPUTS = 30
_BUDGETS = {"features": (5, 10, 20, 30, 50), "edges": (2, 5, 10, 20)}
_NODES = {2: 400, 3: 120}  # by the number of hops; deeper networks have fewer candidates
_FEWEST_NODES = 40
_SEARCHED = 10  # instances for each network
_ATTACKED = 12  # instances for each network and tier
_BOUND_SECONDS = 5.0
_SCREEN_SECONDS = 0.4
_SEARCH_SECONDS = 3.0
_DECIDED = ["sat", "unsat"]


def _candidates(name: str, data: Path | None) -> Iterator[Benchmark]:
    """A model's instances under each threat, on nodes drawn at random."""
    model, dataset = load_builtin(name, data)

    def on_nodes(nodes: Array, selection: Selection) -> Benchmark:
        """Without the nodes that no flip can affect."""
        selection = replace(selection, nodes=[range(node, node + 1) for node in nodes], timeout=_BOUND_SECONDS)
        benchmark = make_benchmark(name, model, dataset, selection)
        properties = benchmark.properties
        unaffected = benchmark.model.threat.unaffected(properties[0].budget)
        return benchmark if unaffected is None else benchmark.take(~unaffected[properties.node])

    shuffled = np.random.default_rng(0).permutation(model.graph.node_count)
    drawn = shuffled[: _NODES.get(model.hops, _FEWEST_NODES)]
    for perturb in ("features", "edges"):
        yield on_nodes(drawn, Selection(budgets=_BUDGETS[perturb], perturb=perturb))
    if name == _SMALL_MODEL:
        ones = model.receptive_fields(shuffled) @ np.diff(model.graph.features.indptr)
        yield on_nodes(shuffled[ones <= _MOST_FREE_INPUTS], Selection(budgets=_SMALL_BUDGETS, flips="delete"))


def _in_turn(rows: pd.DataFrame, groups: tuple[str, ...] = ("network",)) -> pd.DataFrame:
    """The rows from each group in turn, and from each node of a network before any comes again."""
    for columns in (["network", "node"], list(groups)):
        turns = rows.groupby(columns).cumcount()
        rows = rows.iloc[np.argsort(turns, kind="stable")]
    return rows


def _weakest(rows: pd.DataFrame) -> pd.DataFrame:
    """The undecided ones, by their bounds."""
    return rows[~rows.verdict.isin(_DECIDED)].sort_values("bound", kind="stable")


@dataclass(frozen=True)
class InstanceChooser:
    """Frames of candidates have a row for each, with the verdict and the witness of whoever decided it."""

    folder: Path
    data: Path | None
    jobs: int

    @cached_property
    def candidates(self) -> list[Benchmark]:
        return [benchmark for name in SHIPPED for benchmark in _candidates(name, self.data)]

    @cached_property
    def networks(self) -> dict[str, Benchmark]:
        return {benchmark.name: benchmark for benchmark in self.candidates}

    def _run(self, stage: str, benchmarks: list[Benchmark], verifiers: list[str]) -> pd.DataFrame:
        """A row for each instance and verifier. The runs are kept in the folder named `stage`."""
        folder = self.folder / stage
        how = Options(self.jobs, referee_seconds=None, only_able=True)
        entries = registry.runnable(verifiers)
        runs = []
        for benchmark in benchmarks:
            # The small tier's network comes twice, so each benchmark has a run of its own.
            run_folder = folder / f"{benchmark.name}-{benchmark.properties[0].budget.flips}"
            runs.append(execute(run_folder, [benchmark], entries, how))
        run = merge(runs)
        if len(find_faults(run)):
            raise SoundnessError(f"the verifiers disagree in {folder}")
        witnesses = run.witnesses(run.rows[run.rows.verdict == "sat"])
        rows = run.rows[[*PROPERTY_COLUMNS, "verifier", "verdict", "bound", "margin", "seconds"]]
        rows = rows.assign(witness=pd.Series(witnesses, dtype=object))
        return rows.astype(dict.fromkeys(rows.select_dtypes("category"), str))

    def _rerun(self, stage: str, rows: pd.DataFrame, verifier: str, seconds: float) -> pd.DataFrame:
        """The instances of these rows, in their order, with another verifier's answers."""
        if rows.empty:
            return rows
        benchmarks = []
        for name, group in rows.groupby("network"):
            whole = self.networks[str(name)]
            benchmarks.append(replace(whole, properties=properties_of(group, whole.model)).with_timeout(seconds))
        found = self._run(stage, benchmarks, [verifier])
        return rows[PROPERTY_COLUMNS].merge(found)  # a folder that is resumed may hold more

    def _search(self, undecided: pd.DataFrame) -> pd.DataFrame:
        """`exact`'s last word on each. It gets more and more time on fewer and fewer, those with the weakest bounds."""
        screened = self._rerun("screen", undecided, "exact", _SCREEN_SECONDS)
        hardest = _weakest(screened).groupby("network").head(_SEARCHED)
        searched = self._rerun("search", hardest, "exact", _SEARCH_SECONDS)

        # The full time goes to ever more of the rest, until enough have withstood it.
        waiting = _in_turn(_weakest(searched))
        final = searched.head(0)
        tried = 0
        lacking = _OPEN_SIZE
        while lacking > 0 and tried < len(waiting):
            tried += lacking
            final = self._rerun("final", waiting.head(tried), "exact", TIMEOUT)
            lacking = _OPEN_SIZE - len(_weakest(final))
        return pd.concat([final.assign(tier=UNSOLVED), searched, screened]).drop_duplicates(PROPERTY_COLUMNS)

    def _bounded(self) -> pd.DataFrame:
        """Poly-Jensen's row on each candidate, shuffled, with the tier that it is in if that row decides it."""
        rows = self._run("bounds", self.candidates, [*registry.PAPER, "poly-jensen"])
        by_the_paper = rows[rows.verifier.isin(registry.PAPER) & rows.verdict.isin(_DECIDED)]
        paper_tier = by_the_paper[PROPERTY_COLUMNS].drop_duplicates().assign(tier=PAPER)
        rows = rows[rows.verifier == "poly-jensen"].sample(frac=1, random_state=0)
        rows = rows.merge(paper_tier, how="left").fillna({"tier": JENSEN})
        rows.loc[rows.flips == "delete", "tier"] = SMALL
        return rows

    def _tiers(self) -> pd.DataFrame:
        """The candidates that fit a tier."""
        rows = self._bounded()
        decided = rows.verdict.isin(_DECIDED)
        undecided = rows[~decided & (rows.tier == JENSEN)]
        searched = self._search(undecided)
        # Only if `poly-jensen` came to its end does the instance need branching, and `exact` should have time to spare.
        solved = searched.merge(undecided.loc[undecided.verdict == "unknown", PROPERTY_COLUMNS])
        solved = solved[solved.verdict.isin(_DECIDED) & (solved.seconds < TIMEOUT / 2)].assign(tier=BRANCHING)
        unsolved = searched[(searched.tier == UNSOLVED) & (searched.verdict == "timeout")].assign(verdict="unknown")
        return pd.concat([rows[decided], solved, unsolved], ignore_index=True)

    def _with_misses(self, rows: pd.DataFrame, attack: str) -> pd.DataFrame:
        """With the column `missed`. The attack is tried where a witness only just holds, since it misses there."""
        refuted = rows[(rows.verdict == "sat") & ~rows.flips.str.startswith("edges")]
        nearest_first = refuted.sort_values("margin", ascending=False, kind="stable")
        tried = nearest_first.groupby(["network", "tier"]).head(_ATTACKED)
        found = self._rerun("attack", tried, attack, TIMEOUT)
        missed = found.loc[found.verdict == "unknown", PROPERTY_COLUMNS].assign(missed=True)
        rows = rows.merge(missed, how="left")
        return rows.assign(missed=rows.missed.notna())

    def _listable(self, rows: pd.DataFrame) -> Iterator[Listed]:
        """All but those whose witness is so near a tie that onnxruntime rejects it."""
        for position, row in enumerate(rows.itertuples()):
            benchmark = self.networks[row.network]
            item = properties_of(rows.iloc[[position]], benchmark.model)[0]
            witness = row.witness if row.verdict == "sat" else None
            if witness is not None:
                check = OnnxCheck(benchmark.onnx_bytes(), benchmark.model)
                if check.objection(item, witness, strict=True):
                    continue
            yield Listed(
                model=row.network.removesuffix(benchmark.model.threat.network_suffix),
                node=item.node,
                label=item.label,
                budget=item.budget,
                known=KnownAnswer(Verdict(row.verdict), witness=witness, tier=row.tier),
                missed=bool(row.missed),
            )

    def write(self, attack: str) -> None:
        """Write the listing. `attack` names a verifier, and counterexamples that it misses are preferred."""
        rows = self._with_misses(self._tiers(), attack)
        listed: list[Listed] = []
        for (tier, _), group in rows.groupby(["tier", "verdict"]):
            missed_first = group.sort_values("missed", ascending=False, kind="stable")
            ordered = _in_turn(missed_first, groups=("network", "missed"))
            most = _SIZES[tier] // 2 if tier in _SIZES else None
            listed += islice(self._listable(ordered), most)
        digests = {name: benchmark.model.digest for name, benchmark in self.networks.items()}
        write_listing(self.folder, listed, digests)
