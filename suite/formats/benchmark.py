"""A benchmark in memory, and the names of its files. `folder.py` writes and reads it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from gcnbench.core.arrays import Array
from gcnbench.core.model import Model
from gcnbench.core.outcome import Verdict
from gcnbench.core.property import Properties, Property
from gcnbench.core.rounding import check_range
from gcnbench.formats.known_answers import AnswerSource, KnownAnswer
from gcnbench.formats.onnx_read import from_onnx
from gcnbench.formats.onnx_write import to_onnx
from gcnbench.formats.packed import read_unpacked


@dataclass(frozen=True)
class Benchmark:
    """One network with its properties. `model` is what was read from `onnx`, which is a path or the file's bytes."""

    name: str
    onnx: Path | bytes
    model: Model
    properties: Properties
    timeouts: Array
    about: Mapping[str, Any] = field(default_factory=dict)  # notes for reports; no verdict depends on them
    answers: AnswerSource | None = None
    folder: Path | None = None  # that it was read from

    @classmethod
    def in_memory(cls, name: str, model: Model, properties: Properties, timeout: float, **notes: Any) -> "Benchmark":
        """The model goes through its ONNX file, so that it is the same as one that is read from a folder."""
        check_range(model)
        onnx = to_onnx(model)
        timeouts = np.full(len(properties), float(timeout))
        return cls(name, onnx, from_onnx(onnx), properties, timeouts, about=notes)

    def with_timeout(self, seconds: float) -> "Benchmark":
        return replace(self, timeouts=np.full(len(self.properties), float(seconds)))

    def take(self, rows: Array) -> "Benchmark":
        return replace(self, properties=self.properties.take(rows), timeouts=self.timeouts[rows])

    def known_answers(self) -> list[KnownAnswer]:
        """For each instance."""
        known = self.answers.read() if self.answers else {}
        nothing = KnownAnswer(Verdict.UNKNOWN)
        if not known:
            return [nothing] * len(self.properties)
        return [known.get(self.properties[row], nothing) for row in range(len(self.properties))]

    def onnx_bytes(self) -> bytes:
        return self.onnx if isinstance(self.onnx, bytes) else read_unpacked(self.onnx)

    def identity(self) -> dict[str, Any]:
        """What a manifest records of it, to tell later whether it is asked the same again."""
        limits = [float(self.timeouts.min()), float(self.timeouts.max())]
        return {"network": self.model.digest, "timeout": limits, "instances": self.properties.digest(self.timeouts)}


def file_stem(name: str) -> str:
    return re.sub(r"[^\w.-]", "_", name, flags=re.ASCII).lstrip(".-") or "network"


def target_stem(benchmark: Benchmark, item: Property) -> str:
    return f"{file_stem(benchmark.name)}_{benchmark.model.target_noun}{item.node}"


def property_stem(benchmark: Benchmark, item: Property) -> str:
    budget = item.budget
    return f"{target_stem(benchmark, item)}_global{budget.total}_local{budget.local}_{budget.word}"
