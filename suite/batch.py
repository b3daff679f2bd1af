"""Instances as columns: how the harness holds them, and how the built-in verifiers take them."""

from collections.abc import Collection, Generator
from dataclasses import dataclass

import numpy as np

from gcnbench.adapter import Instance, Verifier, check_understood
from gcnbench.core.arrays import Array
from gcnbench.core.model import BLOCKS, POOLING, ROW_NORMALISED, Model
from gcnbench.core.outcome import Outcome, Outcomes
from gcnbench.core.property import Properties
from gcnbench.core.rounding import check_range
from gcnbench.jit.readiness import get_ready

DEFAULT_TIMEOUT = 10.0
Parts = Generator[Outcomes, None, None]  # closing it stops the work


@dataclass(frozen=True)
class Batch:
    """Many questions about one model, each with its own time limit, for up to `jobs` threads."""

    model: Model
    properties: Properties
    timeouts: Array
    jobs: int = 1

    @classmethod
    def of(cls, model: Model, properties: Properties, timeout: float, jobs: int = 1) -> "Batch":
        return cls(model, properties, np.full(len(properties), float(timeout)), jobs)

    def take(self, rows: Array) -> "Batch":
        return Batch(self.model, self.properties.take(rows), self.timeouts[rows], self.jobs)


class NativeVerifier(Verifier):
    """A built-in verifier: it shares work between instances, and keeps its own time in the harness's process."""

    understands: Collection[str] = (BLOCKS, ROW_NORMALISED, POOLING)

    def answer(self, batch: Batch) -> Parts:
        """Answer every row once. The harness stores each part as soon as it is yielded."""
        raise NotImplementedError

    def exercise(self) -> None:
        """Run the kernels that every batch needs, on a toy instance."""
        raise NotImplementedError

    def exercise_rest(self) -> None:
        """And those that only hard instances need. `answer` loads them before it starts such an instance's clock."""

    def warm_up(self) -> None:
        get_ready([self.exercise, self.exercise_rest])

    def verify(self, instance: Instance) -> Outcome:
        check_understood(self, instance.model)
        check_range(instance.model)
        batch = Batch.of(instance.model, Properties.of(instance.model, [instance.property]), instance.timeout)
        (part,) = filter(len, self.answer(batch))
        return part.unpack(instance.model.threat)[0]
