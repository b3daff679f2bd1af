"""Chooses the challenge's instances, by running the verifiers on many candidates. It resumes.

Run it as `python -m gcnbench.experiments.challenge --attack examples/gradient_attack.py --out DIR`. The upper tiers
depend on the clock, so another machine would choose other instances; the package ships one choice for good.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import click
import numpy as np
import pandas as pd

from gcnbench import registry
from gcnbench.cli import options
from gcnbench.core.errors import SoundnessError
from gcnbench.core.outcome import Verdict
from gcnbench.formats.folder import Benchmark
from gcnbench.formats.known_answers import BRANCHING, JENSEN, PAPER, SMALL, UNSOLVED, Known
from gcnbench.harness.audit import OnnxCheck
from gcnbench.harness.faults import find_faults
from gcnbench.harness.results import merge
from gcnbench.harness.rows import PROPERTY_COLUMNS, properties_of
from gcnbench.harness.run import Options, execute
from gcnbench.instances.benchmarks import Selection, make_benchmark
from gcnbench.instances.builtin import SHIPPED, load_builtin
from gcnbench.instances.challenge.suite import TIMEOUT, Listed, write_listing

_SIZES = {SMALL: 30, PAPER: 60, JENSEN: 70, BRANCHING: 80}  # up to half of each is `sat`
_OPEN_SIZE = 60
_SMALL_MODEL, _MOST_FREE_INPUTS = "citeseer-gcn2", 30
_BUDGETS = {"features": (5, 10, 20, 30, 50), "edges": (2, 5, 10, 20)}
_NODES = {2: 400, 3: 120}  # by the number of hops; deeper networks have fewer candidates
_FEWEST_NODES = 40
_SEARCHED, _ATTACKED = 10, 12  # for each network; the second for each tier too
_BOUND_SECONDS, _SCREEN_SECONDS, _SEARCH_SECONDS = 5.0, 0.4, 3.0
_DECIDED = ["sat", "unsat"]


def _candidates(name: str, data: Path | None) -> Iterator[Benchmark]:
    model, dataset = load_builtin(name, data)
    order = np.random.default_rng(0).permutation(model.graph.node_count)
    selections = [
        (Selection(_BUDGETS[perturb], perturb=perturb), order[: _NODES.get(model.hops, _FEWEST_NODES)])
        for perturb in ("features", "edges")
    ]
    if name == _SMALL_MODEL:
        ones = model.receptive_fields(order) @ np.diff(model.graph.features.indptr)
        selections.append((Selection((1, 2, 3, 5), flips="delete"), order[ones <= _MOST_FREE_INPUTS]))
    for selection, nodes in selections:
        selection = replace(selection, nodes=[range(node, node + 1) for node in nodes], timeout=_BOUND_SECONDS)
        benchmark = make_benchmark(name, model, dataset, selection)
        asked = benchmark.properties
        unaffected = benchmark.model.threat.unaffected(asked[0].budget)
        yield benchmark if unaffected is None else benchmark.take(~unaffected[asked.node])


def _in_turn(rows: pd.DataFrame, groups: tuple[str, ...] = ("network",)) -> pd.DataFrame:
    """The rows from each group in turn, and from each node of a network before any comes again."""
    rows = rows.iloc[np.argsort(rows.groupby(["network", "node"]).cumcount(), kind="stable")]
    return rows.iloc[np.argsort(rows.groupby(list(groups)).cumcount(), kind="stable")]


def _weakest(rows: pd.DataFrame) -> pd.DataFrame:
    """The undecided ones, by their bounds."""
    return rows[~rows.verdict.isin(_DECIDED)].sort_values("bound", kind="stable")


@dataclass(frozen=True)
class Choosing:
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
        folder, how = self.folder / stage, Options(self.jobs, referee_seconds=None, only_able=True)
        # The small tier's network comes twice, so each benchmark has a run of its own.
        places = [folder / f"{benchmark.name}-{benchmark.properties[0].budget.flips}" for benchmark in benchmarks]
        entries = registry.runnable(verifiers)
        run = merge([execute(place, [own], entries, how) for place, own in zip(places, benchmarks, strict=True)])
        if len(find_faults(run)):
            raise SoundnessError(f"the verifiers disagree in {folder}")
        rows = run.rows[[*PROPERTY_COLUMNS, "verifier", "verdict", "bound", "margin", "seconds"]]
        rows = rows.assign(flipped=pd.Series(run.witnesses(run.rows[run.rows.verdict == "sat"]), dtype=object))
        return rows.astype(dict.fromkeys(rows.select_dtypes("category"), str))

    def _rerun(self, stage: str, rows: pd.DataFrame, verifier: str, seconds: float) -> pd.DataFrame:
        benchmarks = [
            replace(self.networks[str(name)], properties=properties_of(own, self.networks[str(name)].model))
            for name, own in rows.groupby("network")
        ]
        found = self._run(stage, [benchmark.with_timeout(seconds) for benchmark in benchmarks], [verifier])
        return rows[PROPERTY_COLUMNS].merge(found)  # a folder that is resumed may hold more

    def _search(self, left: pd.DataFrame) -> pd.DataFrame:
        """`exact`'s last word on each. It gets more and more time on fewer and fewer, those with the weakest bounds."""
        screened = self._rerun("screen", left, "exact", _SCREEN_SECONDS)
        searched = self._rerun(
            "search", _weakest(screened).groupby("network").head(_SEARCHED), "exact", _SEARCH_SECONDS
        )
        waiting, final, tried = _in_turn(_weakest(searched)), searched[:0], 0
        while tried < len(waiting) and (lacking := _OPEN_SIZE - len(_weakest(final))) > 0:
            tried += lacking
            final = self._rerun("final", waiting.head(tried), "exact", TIMEOUT)
        return pd.concat([final.assign(tier=UNSOLVED), searched, screened]).drop_duplicates(PROPERTY_COLUMNS)

    def _tiers(self) -> pd.DataFrame:
        rows = self._run("bounds", self.candidates, [*registry.PAPER, "poly-jensen"])
        cheap = rows[rows.verifier.isin(registry.PAPER) & rows.verdict.isin(_DECIDED)].drop_duplicates(PROPERTY_COLUMNS)
        rows = rows[rows.verifier == "poly-jensen"].sample(frac=1, random_state=0)
        rows = rows.merge(cheap[PROPERTY_COLUMNS].assign(tier=PAPER), how="left").fillna({"tier": JENSEN})
        rows.loc[rows.flips == "delete", "tier"] = SMALL
        left = rows[~rows.verdict.isin(_DECIDED) & (rows.tier == JENSEN)]
        searched = self._search(left)
        # Only if `poly-jensen` came to its end does the instance need branching, and `exact` should have time to spare.
        solved = searched.merge(left.loc[left.verdict == "unknown", PROPERTY_COLUMNS])
        solved = solved[solved.verdict.isin(_DECIDED) & (solved.seconds < TIMEOUT / 2)].assign(tier=BRANCHING)
        lasting = searched[(searched.tier == UNSOLVED) & (searched.verdict == "timeout")].assign(verdict="unknown")
        return pd.concat([rows[rows.verdict.isin(_DECIDED)], solved, lasting], ignore_index=True)

    def _with_misses(self, rows: pd.DataFrame, attack: str) -> pd.DataFrame:
        """The attack is tried where the witness only just holds, since that is where it misses."""
        broken = rows[(rows.verdict == "sat") & ~rows.flips.str.startswith("edges")]
        tried = (
            broken.sort_values("margin", ascending=False, kind="stable").groupby(["network", "tier"]).head(_ATTACKED)
        )
        found = self._rerun("attack", tried, attack, TIMEOUT)
        missed = found.loc[found.verdict == "unknown", PROPERTY_COLUMNS].assign(missed=True)
        return rows.merge(missed, how="left").assign(missed=lambda frame: frame.missed.notna())

    def _listed(self, row: pd.DataFrame) -> Listed | None:
        """None if its witness is so near a tie that onnxruntime rejects it."""
        (name,), (flipped,), (verdict,) = row.network, row.flipped, row.verdict
        model, witness = self.networks[name].model, flipped if verdict == "sat" else None
        item = properties_of(row, model)[0]
        if witness is not None:
            check = OnnxCheck(self.networks[name].onnx_bytes(), model)
            if check.objection(item, witness, strict=True):
                return None
        known = Known(Verdict(verdict), witness=witness, tier=row.tier.iat[0])
        return Listed(name.removesuffix("-edges"), item.node, item.label, item.budget, known, bool(row.missed.iat[0]))

    def write(self, attack: str) -> None:
        rows, listed = self._with_misses(self._tiers(), attack), list[Listed]()
        for (tier, _), own in rows.groupby(["tier", "verdict"]):
            ordered = _in_turn(own.sort_values("missed", ascending=False, kind="stable"), ("network", "missed"))
            fit = filter(None, (self._listed(ordered.iloc[[at]]) for at in range(len(own))))
            listed += islice(fit, _SIZES[tier] // 2 if tier in _SIZES else None)
        write_listing(self.folder, listed, {name: benchmark.model.digest for name, benchmark in self.networks.items()})


@click.command(help="Choose the challenge's instances, and write instances.csv and challenge.json.")
@click.option("--attack", required=True, metavar="FILE.py", help="The gradient attack whose misses are sought.")
@options.together(options.jobs, options.data, options.out)
def main(attack: str, jobs: int | None, data: Path | None, out: Path) -> None:
    Choosing(out, data, options.cores(jobs)).write(attack)


if __name__ == "__main__":
    main()
