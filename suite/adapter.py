"""The interface between the harness and a verifier."""

import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from gcnbench.core.arrays import Array
from gcnbench.core.errors import Unsupported
from gcnbench.core.model import Model
from gcnbench.core.outcome import Outcome
from gcnbench.core.property import Property
from gcnbench.core.threat import Witness

if TYPE_CHECKING:
    from gcnbench.formats.instance_files import Files

WORKER_VARIABLE = "GCNBENCH_WORKER"


@dataclass(frozen=True)
class Instance:
    """One question, with `timeout` seconds to answer it and an empty folder that is removed afterwards."""

    model: Model
    property: Property
    timeout: float
    scratch: Path

    def cut(self) -> "CutInstance":
        """The same question on only the nodes that matter to it, with its own target as target 0."""
        nodes, model = self.model.threat.around(self.property.node)
        return CutInstance(model, replace(self.property, node=0), self.timeout, self.scratch, nodes)

    def files(self, form: str = "native") -> "Files":
        """The question as ONNX and VNN-LIB files: `native`, `box`, `box-2.0`, `portable-1.0` or `portable-2.0`."""
        from gcnbench.formats.instance_files import write_files

        return write_files(self.model, self.property, form, self.scratch)


@dataclass(frozen=True)
class CutInstance(Instance):
    """Node i here is node `nodes[i]` of the whole graph. Only target 0 has the scores that it has there."""

    nodes: Array

    def restore(self, witness: Witness) -> Witness:
        """A witness of this instance as one of the whole instance."""
        return self.model.threat.restored(witness, self.nodes)


class Verifier:
    """Subclass this, set `name`, and implement `verify`. The harness checks every witness itself.

    The keyword arguments of a subclass's constructor are its options, as in `mine.py:steps=3`.
    """

    name: str = ""
    # What it reads beyond a plain GCN under flips of features, such as "blocks" or "edges". It is never given more.
    understands: Collection[str] = ()

    def verify(self, instance: Instance) -> Outcome:
        """Answer one instance. Raise `Unsupported` if it cannot be expressed."""
        raise NotImplementedError(f"{type(self).__name__} does not implement verify()")

    def missing(self) -> str | None:
        """What has to be installed before this verifier can run, if anything."""
        return None

    def warm_up(self) -> None:
        """One-off work, such as compiling, that no instance's clock should pay for."""

    def prepare(self, model: Model) -> None:
        """Untimed work on the model of the instances that follow: once for each model and process."""

    @cached_property  # unlike a property, it gives way to an adapter's own attribute of this name
    def worker(self) -> int:
        """Which of the run's processes this is, from 0: for choosing a GPU."""
        return int(os.environ.get(WORKER_VARIABLE, 0))


def check_understood(verifier: Verifier, model: Model) -> None:
    lacking = model.needs.difference(verifier.understands)
    if lacking:
        raise Unsupported(f"the network needs a verifier that understands {' and '.join(sorted(lacking))}")


class BatchVerifier(Verifier):
    """A verifier that shares work between instances. Implement `verify_batch` in place of `verify`."""

    batch_size: int = 1024  # the most instances in one call

    def verify_batch(self, instances: Sequence[Instance]) -> Iterable[Outcome]:
        """An outcome for each of some instances of one model, in their order, within the sum of their time limits."""
        raise NotImplementedError(f"{type(self).__name__} does not implement verify_batch()")

    def verify(self, instance: Instance) -> Outcome:
        (outcome,) = self.verify_batch([instance])
        return outcome
