"""Reads run folders."""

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
from gcnbench.harness.rows import (
    ANSWER_KEY,
    PROPERTY_COLUMNS,
    TIMING_COLUMNS,
    check_values,
    node_checksum,
    read_results,
    read_rulings,
    read_timings,
    spending_of,
)
from gcnbench.registry import NATIVE

FORMAT_VERSION = 2  # the latest. A run is written in the first version that can hold its threats
# How a row's seconds came about: alone on one core, alone, or as an even part of what its batch took.
ONE_CORE, SINGLE, SHARED = "one-core", "single", "shared"
OBJECTION_KEY = ["network", "node", "global", "local", "flips", "verifier"]
_RULED = ["on_proof", "on_bound", "evidence", "witness"]


@dataclass(frozen=True)
class Run:
    """One run, or several merged.

    Beside the columns of results.csv, `rows` has: whether the verifier is `native`, its `timing`, the `witness_file`
    and whether the witness is `lost` from it, onnxruntime's `objection`, the referee's columns, and the instance's
    `tier` and `known` answer, which are empty if it has no tier.
    """

    manifests: list[dict[str, Any]]
    networks: dict[str, dict[str, Any]]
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
            stored = witnesses.decode(Path(str(file)), set(own.instance.tolist()))[0]
            network = own.network.iat[0]
            threat, facts = self.threat_of(network), self.networks[network]
            found |= {at: threat.decode_stored(stored[instance], facts) for at, instance in own.instance.items()}
        return found


def read_manifest(folder: Path) -> dict[str, Any]:
    """With the entries filled in that earlier releases did not write."""
    path = folder / RUN_MANIFEST
    manifest = read_json(path, FORMAT_VERSION, RunManifest)
    verifiers, networks = manifest["settings"]["verifiers"], manifest["networks"]
    manifest.setdefault("verifiers", {name: {"timing": SHARED if name in NATIVE else SINGLE} for name in verifiers})
    manifest.setdefault("asked", {name: dict.fromkeys(verifiers, networks[name]["instances"]) for name in networks})
    for facts in networks.values():
        facts.setdefault("perturb", "edges" if "fragile" in facts else "features")
    same_networks = networks.keys() == manifest["asked"].keys() == manifest["settings"]["networks"].keys()
    asked_verifiers = {name for counts in manifest["asked"].values() for name in counts}
    if not (networks and same_networks and asked_verifiers <= verifiers.keys() == manifest["verifiers"].keys()):
        raise InputError(f"{path}: its entries do not all list the same verifiers and networks")
    return manifest


def _texts(rows: pd.DataFrame, positions: Any = (), values: Any = ()) -> pd.Categorical:
    """A column that is empty but at some positions."""
    codes, names = pd.factorize(np.array(["", *values], object))
    column = np.zeros(len(rows), np.int32)
    column[np.asarray(positions, int)] = codes[1:]
    return pd.Categorical.from_codes(column, pd.Index(names, dtype=str))


def _matches(rows: pd.DataFrame, other: pd.DataFrame, key: list[str]) -> pd.DataFrame:
    """The rows of `other`, each with the `position` of a row that has its key."""
    return other.merge(rows.loc[rows.verifier.isin(other.verifier), key].reset_index(names="position"), on=key)


def _with_checks(folder: Path, manifest: dict[str, Any], rows: pd.DataFrame) -> pd.DataFrame:
    columns: dict[str, Any] = dict.fromkeys([*_RULED, "objection"], _texts(rows)) | {"limit": np.zeros(len(rows))}
    if (folder / RULINGS).exists():
        found = _matches(rows, read_rulings(folder / RULINGS), [*ANSWER_KEY, "verdict"])
        found = found[np.isclose(found.bound, rows.bound.to_numpy()[found.position], equal_nan=True)]
        columns |= {name: _texts(rows, found.position, found[name]) for name in _RULED}
        columns["limit"][found.position] = found.limit
    if objections := manifest["onnxruntime"].get("objections"):
        found = _matches(rows, pd.DataFrame(objections, columns=[*OBJECTION_KEY, "cause"]), OBJECTION_KEY)
        columns["objection"] = _texts(rows, found.position, found.cause)
    broken = rows.loc[rows.verdict == "sat", [*ANSWER_KEY, "flips", "added", "deleted", "peak"]]
    codes, files, lost = np.full(len(rows), -1), list[str](), np.zeros(len(rows), bool)
    for (network, verifier), own in broken.groupby(["network", "verifier"], observed=True):
        path = witnesses.witness_path(folder, network, verifier)
        lengths = threat_named(manifest["networks"][network]["perturb"]).code_counts(spending_of(own))
        codes[own.index] = len(files)
        lost[own.index] = witnesses.lost(path, own.instance, lengths)
        files.append(str(path))
    return rows.assign(**columns, witness_file=pd.Categorical.from_codes(codes, pd.Index(files, dtype=str)), lost=lost)


def _with_tiers(networks: dict[str, dict[str, Any]], rows: pd.DataFrame) -> pd.DataFrame:
    listed = [(name, int(n), *cells) for name, about in networks.items() for n, cells in about.get("tiers", {}).items()]
    if not listed:
        return rows.assign(tier=_texts(rows), known=_texts(rows))
    found = pd.DataFrame(listed, columns=["network", "instance", "tier", "known"])
    found = found.merge(rows[["network", "instance"]].reset_index(names="position"))
    return rows.assign(**{name: _texts(rows, found.position, found[name]) for name in ("tier", "known")})


def _timings(folder: Path, rows: pd.DataFrame) -> pd.DataFrame:
    if not (folder / TIMINGS).exists():
        return pd.DataFrame(columns=list(TIMING_COLUMNS))
    timings, key = read_timings(folder / TIMINGS), ["network", "local", "flips", "global"]
    if timings.checksum.isna().any():  # the first release always timed all of a run's nodes
        sums = rows.drop_duplicates(["network", "instance"]).groupby(key, observed=True).node.agg(node_checksum)
        timings["checksum"] = timings.checksum.fillna(timings.join(sums, on=key).node)
    return timings


def read_run(folder: Path) -> Run:
    manifest = read_manifest(folder)
    networks, verifiers = manifest["networks"], list(manifest["settings"]["verifiers"])
    rows = read_results(folder / RESULTS)
    # The second release cut a long name short in results.csv.
    cut_names = {one_line(name): name for name in verifiers if one_line(name) in rows.verifier.cat.categories}
    if any(cut != name for cut, name in cut_names.items()):
        rows["verifier"] = rows.verifier.astype(str).replace(cut_names).astype("category")
    check_values(folder / RESULTS, rows, "network", networks, RUN_MANIFEST)
    check_values(folder / RESULTS, rows, "verifier", verifiers, RUN_MANIFEST)
    rows = _with_tiers(networks, _with_checks(folder, manifest, rows.reset_index(drop=True)))
    methods = {name: about["timing"] for name, about in manifest["verifiers"].items()}
    rows = rows.assign(native=rows.verifier.isin(NATIVE), timing=rows.verifier.map(methods).astype("category"))
    asked = Counter({(network, name): n for network, counts in manifest["asked"].items() for name, n in counts.items()})
    held = Counter(rows.groupby(["network", "verifier"], observed=True).size().to_dict())
    for network, name in held - asked:
        counts = f"{held[network, name]:,} rows on {network}, but {RUN_MANIFEST} lists {asked[network, name]:,}"
        raise InputError(f"{folder / RESULTS}: {name} has {counts}; `gcnbench report` merges whole run folders")
    manifest |= {"folder": folder, "missing": (asked - held).total()}
    return Run([manifest], networks, verifiers, rows, _timings(folder, rows), asked - held)


def runs_in(folder: Path) -> list[Run]:
    """The run of a run folder, or those that a paper folder has so far."""
    if not (folder / PAPER_MANIFEST).exists():
        return [read_run(folder)]
    return [read_run(place) for place in (folder, folder / EXACT_PART) if (place / RUN_MANIFEST).exists()]


def _joined(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """Two runs' entries on one network."""
    ours, theirs = (about.get("unchangeable", {}) for about in (first, second))
    return first | {"unchangeable": {kind: ours.get(kind, []) + theirs.get(kind, []) for kind in ours | theirs}}


def merge(runs: list[Run]) -> Run:
    """Runs as one. A network is known by its content. A verifier is numbered if it is not simply continued."""
    if len(runs) == 1:
        return runs[0]
    networks: dict[str, dict[str, Any]] = {}
    verifiers: dict[str, tuple[str, str]] = {}  # the fingerprint and the timing of each
    frames: list[pd.DataFrame] = []
    timings, missing = [], Counter[tuple[str, str]]()
    for number, run in enumerate(runs, 1):
        names, earlier = {}, {about["digest"]: name for name, about in networks.items()}
        for name, about in run.networks.items():
            names[name] = earlier.get(about["digest"]) or (f"{name} (run {number})" if name in networks else name)
            networks[names[name]] = _joined(networks.get(names[name], about), about)
        rows, labels, (manifest,) = run.rows.assign(network=run.rows.network.map(names)), {}, run.manifests
        for name in run.verifiers:
            own = rows.loc[rows.verifier == name, PROPERTY_COLUMNS]
            repeats = any(len(own.merge(frame.loc[frame.verifier == name, PROPERTY_COLUMNS])) for frame in frames)
            kind = manifest["settings"]["verifiers"][name], manifest["verifiers"][name]["timing"]
            labels[name] = f"{name} (run {number})" if repeats or verifiers.get(name, kind) != kind else name
            verifiers[labels[name]] = kind
        frames.append(rows.assign(verifier=rows.verifier.map(labels)))
        timings.append(run.timings.replace({"network": names, "verifier": labels}))
        missing += Counter({(names[network], labels[name]): count for (network, name), count in run.missing.items()})
    texts = dict.fromkeys(runs[0].rows.select_dtypes("category"), "category")
    rows = pd.concat(frames, ignore_index=True).astype(texts)
    timed = pd.concat([frame for frame in timings if len(frame)] or timings, ignore_index=True)
    return Run([run.manifests[0] for run in runs], networks, list(verifiers), rows, timed, missing)


def load_witnesses(folder: str | PathLike[str], network: str, verifier: str) -> dict[int, Witness]:
    """The witness of each `sat` of a run, by the `instance` column of results.csv."""
    run = read_run(Path(folder))
    if network not in run.networks or verifier not in run.verifiers:
        raise InputError(f"{folder} has no results of the verifier {verifier!r} on the network {network!r}")
    rows = run.rows[(run.rows.network == network) & (run.rows.verifier == verifier) & (run.rows.verdict == "sat")]
    for row in rows[rows.lost][:1].itertuples():
        raise InputError(f"{row.witness_file}: the witness of instance {row.instance} is missing")
    return dict(zip(rows.instance.tolist(), run.witnesses(rows).values(), strict=True))
