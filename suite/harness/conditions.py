"""How a verifier is run, as opposed to what it is asked."""

from dataclasses import dataclass, field

from gcnbench.harness.logs import Logs


@dataclass(frozen=True)
class Conditions:
    memory: int  # bytes for each of its processes
    one_at_a_time: bool = False  # and on one core, whatever the verifier
    first_worker: int = 0  # the number of its first process
    logs: Logs = field(default_factory=Logs)
