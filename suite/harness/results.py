"""Reads a run folder: its manifest, rows, timings and witnesses."""

from collections import Counter
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gcnbench.core.errors import InputError, one_line
from gcnbench.core.threat import Threat, Witness, threat_named
from gcnbench.formats.files import read_json
from gcnbench.formats.layout import EXACT_PART, PAPER_MANIFEST, RESULTS, RULINGS, RUN_MANIFEST, TIMINGS
from gcnbench.formats.manifests import RunManifest
from gcnbench.harness import witnesses
from gcnbench.harness.manifest import Manifest, NetworkEntry
from gcnbench.harness.rows import (
    ANSWER_KEY,
    TIMING_COLUMNS,
    check_values,
    node_checksum,
    read_results,
    read_rulings,
    read_timings,
    spending_of,
)
from gcnbench.registry import NATIVE

FORMAT_VERSION = 3  # the latest. A run is written in the first version that can hold its threats
# How a row's seconds came about.
ONE_CORE = "one-core"  # alone, on one core
SINGLE = "single"  # alone
SHARED = "shared"  # an even part of what its batch took
OBJECTION_KEY = ["network", "node", "global", "local", "flips", "verifier"]
_RULING_TEXTS = ["on_proof", "on_bound", "evidence", "witness"]


@dataclass(frozen=True)
class Run:
    """One run, or several merged.

    Beside the columns of results.csv, `rows` has:

    - `native` and `timing`: whether the verifier is built in, and how its seconds came about;
    - `witness_file`, and whether the witness is `lost` from it;
    - `objection`: onnxruntime's, to the witness;
    - `on_proof`, `on_bound`, `evidence` and `witness`: the referee's ruling, and `limit`: its seconds, 0 if none;
    - `tier` and `known`: the instance's tier and known answer, both empty if it has no tier.
    """

    manifests: list[Manifest]
    networks: dict[str, NetworkEntry]
    verifiers: list[str]
    rows: pd.DataFrame
    timings: pd.DataFrame
    missing: Counter[tuple[str, str]]  # the rows that were asked for and are not there, by network and verifier

    def threat_of(self, network: str) -> type[Threat]:
        return threat_named(self.networks[network]["perturb"])

    def witnesses(self, rows: pd.DataFrame) -> dict[int, Witness]:
        """Those of some `sat` rows, by their index, unless they are lost."""
        found: dict[int, Witness] = {}
        for file, own in rows[~rows.lost].groupby("witness_file", observed=True):
            codes = witnesses.read(Path(str(file)), wanted=set(own.instance.tolist())).codes
            network = own.network.iat[0]
            threat = self.threat_of(network)
            facts = self.networks[network]
            for index, instance in own.instance.items():
                found[index] = threat.decode_stored(codes[instance], facts)
        return found


# ---- run.json


def read_manifest(folder: Path) -> Manifest:
    """With the entries filled in that earlier releases did not write."""
    path = folder / RUN_MANIFEST
    manifest = read_json(path, FORMAT_VERSION, RunManifest)
    verifiers = manifest["settings"]["verifiers"]
    networks = manifest["networks"]
    if "verifiers" not in manifest:
        manifest["verifiers"] = {name: {"timing": SHARED if name in NATIVE else SINGLE} for name in verifiers}
    if "asked" not in manifest:
        manifest["asked"] = {name: dict.fromkeys(verifiers, facts["instances"]) for name, facts in networks.items()}
    for facts in networks.values():
        # The first two releases did not name the threat, but wrote "fragile" only under flips of edges.
        facts.setdefault("perturb", "edges" if "fragile" in facts else "features")
    if not _is_consistent(manifest):
        raise InputError(f"{path}: its entries do not all list the same verifiers and networks")
    return manifest


def _is_consistent(manifest: Manifest) -> bool:
    networks = set(manifest["networks"])
    verifiers = set(manifest["verifiers"])
    return (
        len(networks) > 0
        and set(manifest["settings"]["networks"]) == networks
        and set(manifest["asked"]) == networks
        and set(manifest["settings"]["verifiers"]) == verifiers
        and all(verifiers.issuperset(counts) for counts in manifest["asked"].values())
    )


# ---- The columns that results.csv does not have


def _text_column(length: int, positions: Any = (), texts: Any = ()) -> pd.Categorical:
    """A column that is empty but at some positions. As a category it takes little room in a long table."""
    codes, categories = pd.factorize(np.array(["", *texts], object))  # which gives the empty text the code 0
    column = np.zeros(length, np.int32)
    column[np.asarray(positions, int)] = codes[1:]
    return pd.Categorical.from_codes(column, pd.Index(categories, dtype=str))


def _with_positions(table: pd.DataFrame, rows: pd.DataFrame, key: list[str]) -> pd.DataFrame:
    """The lines of `table`, each with the `position` of a row that has its key."""
    candidates = rows.loc[rows.verifier.isin(table.verifier), key]
    return table.merge(candidates.reset_index(names="position"), on=key)


def _ruling_columns(path: Path, rows: pd.DataFrame) -> dict[str, Any]:
    """A ruling counts only for a row that still has the verdict and the bound that were ruled on."""
    if not path.exists():
        return dict.fromkeys(_RULING_TEXTS, _text_column(len(rows))) | {"limit": np.zeros(len(rows))}
    rulings = _with_positions(read_rulings(path), rows, [*ANSWER_KEY, "verdict"])
    rulings = rulings[np.isclose(rulings.bound, rows.bound.to_numpy()[rulings.position], equal_nan=True)]
    limit = np.zeros(len(rows))
    limit[rulings.position] = rulings.limit
    texts = {name: _text_column(len(rows), rulings.position, rulings[name]) for name in _RULING_TEXTS}
    return texts | {"limit": limit}


def _objection_column(manifest: Manifest, rows: pd.DataFrame) -> pd.Categorical:
    listed = manifest["onnxruntime"].get("objections")
    if not listed:
        return _text_column(len(rows))
    objections = _with_positions(pd.DataFrame(listed, columns=[*OBJECTION_KEY, "cause"]), rows, OBJECTION_KEY)
    return _text_column(len(rows), objections.position, objections.cause)


def _witness_columns(folder: Path, networks: dict[str, NetworkEntry], rows: pd.DataFrame) -> dict[str, Any]:
    files: list[str] = []
    file_of_row = np.full(len(rows), -1)
    lost = np.zeros(len(rows), bool)
    sat_rows = rows.loc[rows.verdict == "sat", [*ANSWER_KEY, "global", "local", "flips", "added", "deleted", "peak"]]
    for (network, verifier), own in sat_rows.groupby(["network", "verifier"], observed=True):
        path = witnesses.witness_path(folder, network, verifier)
        lengths = threat_named(networks[network]["perturb"]).code_counts(spending_of(own))
        lost[own.index] = witnesses.lost(path, own.instance, lengths)
        file_of_row[own.index] = len(files)
        files.append(str(path))
    return {"witness_file": pd.Categorical.from_codes(file_of_row, pd.Index(files, dtype=str)), "lost": lost}


def _tier_columns(networks: dict[str, NetworkEntry], rows: pd.DataFrame) -> dict[str, Any]:
    listed = []
    for network, facts in networks.items():
        for instance, (tier, known) in facts.get("tiers", {}).items():
            listed.append((network, int(instance), tier, known))
    if not listed:
        return {"tier": _text_column(len(rows)), "known": _text_column(len(rows))}
    tiers = pd.DataFrame(listed, columns=["network", "instance", "tier", "known"])
    tiers = tiers.merge(rows[["network", "instance"]].reset_index(names="position"))
    return {name: _text_column(len(rows), tiers.position, tiers[name]) for name in ("tier", "known")}


def _with_extra_columns(folder: Path, manifest: Manifest, rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` must be indexed by position."""
    timing_methods = {name: facts["timing"] for name, facts in manifest["verifiers"].items()}
    return rows.assign(
        **_ruling_columns(folder / RULINGS, rows),
        objection=_objection_column(manifest, rows),
        **_witness_columns(folder, manifest["networks"], rows),
        **_tier_columns(manifest["networks"], rows),
        native=rows.verifier.isin(NATIVE),
        timing=rows.verifier.map(timing_methods).astype("category"),
    )


# ---- One run


def _read_rows(path: Path, manifest: Manifest) -> pd.DataFrame:
    rows = read_results(path)
    verifiers = list(manifest["settings"]["verifiers"])
    # The second release cut a long name short in results.csv.
    full_names = {one_line(name): name for name in verifiers if one_line(name) in rows.verifier.cat.categories}
    if any(short != full for short, full in full_names.items()):
        rows["verifier"] = rows.verifier.astype(str).replace(full_names).astype("category")
    check_values(path, rows, "network", manifest["networks"], listed_in=RUN_MANIFEST)
    check_values(path, rows, "verifier", verifiers, listed_in=RUN_MANIFEST)
    return rows.reset_index(drop=True)


def _missing_rows(path: Path, manifest: Manifest, rows: pd.DataFrame) -> Counter[tuple[str, str]]:
    """By network and verifier. More rows than were asked for are an error."""
    asked: Counter[tuple[str, str]] = Counter()
    for network, counts in manifest["asked"].items():
        for verifier, count in counts.items():
            asked[network, verifier] = count
    held = Counter(rows.groupby(["network", "verifier"], observed=True).size().to_dict())
    for (network, verifier), count in held.items():
        if count > asked[network, verifier]:
            raise InputError(
                f"{path}: {verifier} has {count:,} rows on {network}, but {RUN_MANIFEST} lists "
                f"{asked[network, verifier]:,}; `gcnbench report` merges whole run folders"
            )
    return asked - held


def _timings(path: Path, rows: pd.DataFrame) -> pd.DataFrame:
    if not path.exists():
        return pd.DataFrame(columns=list(TIMING_COLUMNS))
    timings = read_timings(path)
    if timings.checksum.isna().any():  # the first release always timed all of a run's nodes
        key = ["network", "local", "flips", "global"]
        instances = rows.drop_duplicates(["network", "instance"])
        checksums = instances.groupby(key, observed=True).node.agg(node_checksum)
        timings["checksum"] = timings.checksum.fillna(timings.join(checksums, on=key).node)
    return timings


def read_run(folder: Path) -> Run:
    """Its manifest gains two entries that the file does not have: the `folder`, and how many rows are `missing`."""
    manifest = read_manifest(folder)
    rows = _with_extra_columns(folder, manifest, _read_rows(folder / RESULTS, manifest))
    missing = _missing_rows(folder / RESULTS, manifest, rows)
    manifest |= {"folder": folder, "missing": missing.total()}
    return Run(
        manifests=[manifest],
        networks=manifest["networks"],
        verifiers=list(manifest["settings"]["verifiers"]),
        rows=rows,
        timings=_timings(folder / TIMINGS, rows),
        missing=missing,
    )


def runs_in(folder: Path) -> list[Run]:
    """The run of a run folder, or those that a paper folder has so far."""
    if not (folder / PAPER_MANIFEST).exists():
        return [read_run(folder)]
    return [read_run(place) for place in (folder, folder / EXACT_PART) if (place / RUN_MANIFEST).exists()]


def load_witnesses(folder: str | PathLike[str], network: str, verifier: str) -> dict[int, Witness]:
    """The witness of each `sat` of a run, by the `instance` column of results.csv."""
    run = read_run(Path(folder))
    if network not in run.networks or verifier not in run.verifiers:
        raise InputError(f"{folder} has no results of the verifier {verifier!r} on the network {network!r}")
    rows = run.rows[(run.rows.network == network) & (run.rows.verifier == verifier) & (run.rows.verdict == "sat")]
    if rows.lost.any():
        first = rows[rows.lost].iloc[0]
        raise InputError(f"{first.witness_file}: the witness of instance {first.instance} is missing")
    return dict(zip(rows.instance.tolist(), run.witnesses(rows).values(), strict=True))
