"""Several runs as one, for a report."""

from collections import Counter
from typing import NamedTuple

import pandas as pd

from gcnbench.harness.manifest import Manifest, NetworkEntry
from gcnbench.harness.results import Run
from gcnbench.harness.rows import PROPERTY_COLUMNS


class _VerifierIdentity(NamedTuple):
    fingerprint: str
    timing: str


def _joined_facts(first: NetworkEntry, second: NetworkEntry) -> NetworkEntry:
    """Two runs' entries on one network. Each lists only those unchangeable nodes that it asked about."""
    ours = first.get("unchangeable", {})
    theirs = second.get("unchangeable", {})
    return first | {"unchangeable": {kind: ours.get(kind, []) + theirs.get(kind, []) for kind in ours | theirs}}


class _Merger:
    """Collects runs, and renames their networks and verifiers so that one name stands for one thing."""

    def __init__(self) -> None:
        self.manifests: list[Manifest] = []
        self.networks: dict[str, NetworkEntry] = {}
        self.verifiers: dict[str, _VerifierIdentity] = {}
        self.row_tables: list[pd.DataFrame] = []
        self.timing_tables: list[pd.DataFrame] = []
        self.missing: Counter[tuple[str, str]] = Counter()

    def add(self, run: Run) -> None:
        (manifest,) = run.manifests
        self.manifests.append(manifest)
        suffix = f" (run {len(self.manifests)})"
        network_names = self._add_networks(run.networks, suffix)
        rows = run.rows.assign(network=run.rows.network.map(network_names))
        verifier_names = self._add_verifiers(manifest, rows, suffix)
        self.row_tables.append(rows.assign(verifier=rows.verifier.map(verifier_names)))
        self.timing_tables.append(run.timings.replace({"network": network_names, "verifier": verifier_names}))
        for (network, verifier), count in run.missing.items():
            self.missing[network_names[network], verifier_names[verifier]] += count

    def _add_networks(self, networks: dict[str, NetworkEntry], suffix: str) -> dict[str, str]:
        """Returns the merged name of each."""
        name_of_digest = {facts["digest"]: name for name, facts in self.networks.items()}
        names = {}
        for name, facts in networks.items():
            if facts["digest"] in name_of_digest:
                merged_name = name_of_digest[facts["digest"]]
            elif name in self.networks:
                merged_name = name + suffix
            else:
                merged_name = name
            self.networks[merged_name] = _joined_facts(self.networks.get(merged_name, facts), facts)
            names[name] = merged_name
        return names

    def _add_verifiers(self, manifest: Manifest, rows: pd.DataFrame, suffix: str) -> dict[str, str]:
        """Returns the merged name of each."""
        names = {}
        for name, fingerprint in manifest["settings"]["verifiers"].items():
            identity = _VerifierIdentity(fingerprint, manifest["verifiers"][name]["timing"])
            has_changed = self.verifiers.get(name, identity) != identity
            merged_name = name + suffix if has_changed or self._answers_again(name, rows) else name
            self.verifiers[merged_name] = identity
            names[name] = merged_name
        return names

    def _answers_again(self, verifier: str, rows: pd.DataFrame) -> bool:
        """Whether `rows` has it answer a property that it answered in an earlier run."""
        properties = _answered_by(verifier, rows)
        return any(len(properties.merge(_answered_by(verifier, earlier))) > 0 for earlier in self.row_tables)


def _answered_by(verifier: str, rows: pd.DataFrame) -> pd.DataFrame:
    """With the global budget as a float, since one run may count flips where another has radii."""
    return rows.loc[rows.verifier == verifier, PROPERTY_COLUMNS].astype({"global": float})


def merge(runs: list[Run]) -> Run:
    """Runs as one. A network is known by its content. A verifier is numbered if it is not simply continued."""
    if len(runs) == 1:
        return runs[0]
    merger = _Merger()
    for run in runs:
        merger.add(run)
    # Joining columns with different categories gives plain text.
    categories = dict.fromkeys(runs[0].rows.select_dtypes("category"), "category")
    # An empty table would spoil the types of the others.
    timing_tables = [table for table in merger.timing_tables if len(table)] or merger.timing_tables
    return Run(
        manifests=merger.manifests,
        networks=merger.networks,
        verifiers=list(merger.verifiers),
        rows=pd.concat(merger.row_tables, ignore_index=True).astype(categories),
        timings=pd.concat(timing_tables, ignore_index=True),
        missing=merger.missing,
    )
