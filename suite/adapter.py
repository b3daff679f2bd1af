"""The interface between the harness and a verifier."""

import tempfile
import time
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gcnbench.core.errors import Unsupported, describe
from gcnbench.core.model import Array, Model
from gcnbench.core.outcome import Outcome, Outcomes, Verdict
from gcnbench.core.property import Properties, Property

DEFAULT_TIMEOUT = 10.0
Parts = Generator[Outcomes, None, None]  # closing it stops the work


@dataclass(frozen=True)
class Instance:
    """One question, with `timeout` seconds to answer it and an empty folder that is removed afterwards."""

    model: Model
    property: Property
    timeout: float
    scratch: Path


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


class Verifier:
    """Subclass this, set `name`, and implement `verify`. The harness checks every witness itself."""

    name: str = ""

    def verify(self, instance: Instance) -> Outcome:
        """Answer one instance. Raise `Unsupported` if it cannot be expressed."""
        raise NotImplementedError(f"{type(self).__name__} does not implement verify()")

    def missing(self) -> str | None:
        """What has to be installed before this verifier can run, if anything."""
        return None

    def warm_up(self) -> None:
        """One-off work, such as compiling, that no instance's clock should pay for."""


class BatchVerifier(Verifier):
    """A built-in verifier: it shares work between instances, runs in the harness's process and keeps its own time."""

    def verify_batch(self, batch: Batch) -> Parts:
        """Answer every row once. The harness stores each part as soon as it is yielded."""
        raise NotImplementedError

    def verify(self, instance: Instance) -> Outcome:
        batch = Batch.of(instance.model, Properties.of(instance.model, [instance.property]), instance.timeout)
        (part,) = self.verify_batch(batch)
        return part.unpack(instance.model.graph)[0]


def attempt(verifier: Verifier, model: Model, row: int, item: Property, timeout: float) -> Outcomes:
    """Run one instance, and turn whatever goes wrong into a verdict."""
    with tempfile.TemporaryDirectory(prefix="gcnbench-", ignore_cleanup_errors=True) as scratch:
        started = time.perf_counter()
        try:
            outcome = verifier.verify(Instance(model, item, timeout, Path(scratch)))
            if not isinstance(outcome, Outcome):
                raise TypeError(f"verify() returned {type(outcome).__name__}, not an Outcome")
            return Outcomes.single(model.graph, row, outcome, time.perf_counter() - started)
        except Unsupported as reason:
            outcome = Outcome(Verdict.UNSUPPORTED, note=str(reason))
        except (Exception, SystemExit) as error:
            outcome = Outcome(Verdict.ERROR, note=describe(error))
        return Outcomes.single(model.graph, row, outcome, time.perf_counter() - started)
