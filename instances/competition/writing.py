"""Writes a seeded benchmark with known answers, in place of any earlier seed's. No clock affects the choice."""

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from gcnbench.core.clauses import VNNLIB_VERSIONS
from gcnbench.core.errors import InputError
from gcnbench.core.model import Model
from gcnbench.core.property import Properties
from gcnbench.formats.benchmark import Benchmark
from gcnbench.formats.files import LATEST_VERSION, read_json
from gcnbench.formats.folder import MANIFEST, remove_instances, write_folder, write_manifest
from gcnbench.formats.known_answers import ANSWERS, COMPETITION_TIERS, HeldAnswers
from gcnbench.formats.listing import LISTING, read_listing
from gcnbench.formats.other_tools import BOX_INPUTS, write_box
from gcnbench.formats.text import read_rows
from gcnbench.instances.builtin import NAMES
from gcnbench.instances.competition.easy_and_hard import Decide, pick_easy_and_hard
from gcnbench.instances.competition.graded import SIZE_TIERS, pick_graded

TIME_LIMIT = 6 * 3600  # seconds, for all instances together
_LONGEST_TIMEOUT = 100


def _finished_parts(folder: Path) -> list[Path]:
    """Those with a listing and answers: the folder itself in the native form, and its two versions in the box form."""
    if not (folder / MANIFEST).exists():
        return []
    parts = [folder, *(folder / version for version in VNNLIB_VERSIONS)]
    return [part for part in parts if (part / LISTING).exists() and (part / ANSWERS).exists()]


def _is_competition(folder: Path, parts: list[Path]) -> bool:
    """The manifest has no mark for that, so this infers it from the contents."""
    notes_by_network = read_json(folder / MANIFEST, LATEST_VERSION).get("about")
    if not isinstance(notes_by_network, dict) or not notes_by_network:
        return False
    for name, notes in notes_by_network.items():
        if name not in NAMES or notes:  # `generate` writes notes, also on a built-in network
            return False
    return all(map(_has_only_competition_instances, parts))


def _has_only_competition_instances(part: Path) -> bool:
    """Each listed instance has its row of answers.csv, with a tier of a competition."""
    rows = [cells for _, cells in read_rows(part / ANSWERS)]
    if [instance.vnnlib for _, instance in read_listing(part / LISTING)] != [cells[0] for cells in rows[1:]]:
        return False
    if len(rows) < 2 or rows[0][:3] != ["vnnlib", "answer", "difficulty"]:
        return False
    return all(len(cells) > 2 and cells[2] in (*COMPETITION_TIERS, *SIZE_TIERS) for cells in rows[1:])


def _refuse_other_form_files(folder: Path, parts: list[Path], box: bool) -> None:
    """Where the form changes, any file with a name that the new one needs is the user's."""
    was_box = folder not in parts
    names = [BOX_INPUTS, *VNNLIB_VERSIONS] if box else [LISTING, ANSWERS, "onnx", "vnnlib"]
    for name in names:
        if box != was_box and (folder / name).exists():
            raise InputError(f"{folder} already holds {name}, which is no part of its benchmark; choose another --out")


def _remove(folder: Path, parts: list[Path]) -> None:
    """What a competition wrote there, but for its manifest. Any other file stays."""
    logging.getLogger("gcnbench").warning("Replacing the competition benchmark in %s", folder)
    for part in parts:
        remove_instances(part)
        if part != folder:
            (folder / BOX_INPUTS).unlink(missing_ok=True)
            if not any(part.iterdir()):
                part.rmdir()


def write_competition(
    folder: Path, suites: dict[str, Model], seed: int, decide: Decide, *, graded: bool, box: bool
) -> int:
    """Returns the number of instances. Only the graded ones fit the box form."""
    earlier_parts = _finished_parts(folder)
    if earlier_parts and not _is_competition(folder, earlier_parts):
        raise InputError(f"{folder} holds a benchmark that is not a competition; choose another --out")
    if earlier_parts:
        _refuse_other_form_files(folder, earlier_parts, box)
    pick = pick_graded if graded else pick_easy_and_hard
    random = np.random.default_rng(seed if seed >= 0 else [0, -seed, 1])  # NumPy takes no negative seed
    picked = {name: pick(name, model, random, decide) for name, model in suites.items()}
    count = sum(map(len, picked.values()))
    if not count:
        raise InputError("no instance with a known answer was found")
    timeout = min(_LONGEST_TIMEOUT, math.floor(TIME_LIMIT / count))
    benchmarks = []
    for name, known in picked.items():
        model = suites[name]
        benchmark = Benchmark.in_memory(name, model, Properties.of(model, list(known)), timeout)
        if known:
            benchmarks.append(replace(benchmark, answers=HeldAnswers(folder / ANSWERS, known)))
    if earlier_parts:
        _remove(folder, earlier_parts)
        write_manifest(folder, benchmarks, form="box" if box else "native")
    if box:
        write_box(folder, benchmarks)
    else:
        write_folder(folder, benchmarks)
    return count
