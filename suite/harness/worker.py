"""The process in which an outside verifier runs. Requests are the harness's pickles; replies are only ever JSON.

the harness sends                               the worker replies
its sys.path, then (load, model)                {seconds} that it took to get ready, or one failed outcome
a list of (property, timeout), again and again  {outcome, codes, trace} for each, and then {seconds} for them all
"""

import contextlib
import faulthandler
import inspect
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from gcnbench.adapter import BatchVerifier, Instance, Verifier, check_understood
from gcnbench.core.errors import BadWitness, Unsupported
from gcnbench.core.model import Model
from gcnbench.core.outcome import BAD_WITNESS, Outcome, Outcomes, Verdict
from gcnbench.core.property import Property
from gcnbench.harness import children
from gcnbench.harness.logs import explained

Reply = dict[str, Any]


def _reply(outcome: Outcome, trace: str = "", codes: list[int] | None = None) -> Reply:
    """The witness of a `sat` travels as its `codes`."""
    answer = {"verdict": outcome.verdict, "bound": outcome.bound, "note": outcome.note}
    return {"outcome": answer, "codes": codes, "trace": trace}


def _failure(error: BaseException, verifier: Verifier | None) -> Reply:
    if isinstance(error, Unsupported):
        return _reply(Outcome(Verdict.UNSUPPORTED, note=str(error)))
    if isinstance(error, BadWitness):
        return _reply(Outcome(Verdict.ERROR, note=f"{BAD_WITNESS}: {error}"))
    verifier_file = getattr(inspect.getmodule(type(verifier)), "__file__", None)
    note, trace = explained(error, verifier_file)
    return _reply(Outcome(Verdict.ERROR, note=note), trace)


def _prepare(verifier: Verifier, model: Model) -> None:
    """Adapters from before this hook may have a helper of the same name, for an instance or with other arguments."""
    try:
        arguments = inspect.signature(verifier.prepare).bind(model).arguments
    except TypeError:
        return
    if "instance" not in arguments:
        verifier.prepare(model)


def _outcomes(verifier: Verifier, instances: list[Instance]) -> Iterator[object]:
    if isinstance(verifier, BatchVerifier) and len(instances) > 1:
        yield from verifier.verify_batch(instances)
        raise ValueError(f"verify_batch() gave fewer outcomes than its {len(instances)} instances")
    for instance in instances:
        yield verifier.verify(instance)


def _checked_reply(outcome: object, model: Model, item: Property) -> Reply:
    """Going through `Outcomes` turns the verifier's values into plain ones, and a malformed witness into an error."""
    if not isinstance(outcome, Outcome):
        raise TypeError(f"it returned {type(outcome).__name__}, not an Outcome")
    columns = Outcomes.single(model.threat, 0, outcome, 0.0, item.budget)
    (plain,) = columns.unpack(model.threat)
    return _reply(plain, codes=None if plain.witness is None else columns.codes.tolist())


def _attempt(
    verifier: Verifier, model: Model, asked: list[tuple[Property, float]], send: Callable[[Reply], None]
) -> float:
    """Send a reply for each instance, whatever goes wrong. Returns the seconds that the verifier itself took."""
    with tempfile.TemporaryDirectory(prefix="gcnbench-", ignore_cleanup_errors=True) as scratch:
        instances = [Instance(model, item, timeout, Path(tempfile.mkdtemp(dir=scratch))) for item, timeout in asked]
        outcomes = _outcomes(verifier, instances)
        seconds = 0.0
        for position in range(len(instances)):
            try:
                started = time.perf_counter()
                try:
                    outcome = next(outcomes)
                finally:
                    seconds += time.perf_counter() - started
                reply = _checked_reply(outcome, model, instances[position].property)
            except (Exception, SystemExit) as error:
                failure = _failure(error, verifier)
                for _ in instances[position:]:
                    send(failure)
                break
            send(reply)
    return seconds


def main(descriptor: int, lifeline: int) -> None:
    for inherited in (descriptor, lifeline):
        os.set_inheritable(inherited, False)
    faulthandler.enable()
    children.end_with_harness(lifeline)
    children.send_script_by_value()
    harness = Connection(descriptor)
    verifier = None

    def send(reply: Reply) -> None:
        harness.send_bytes(json.dumps(reply).encode())

    try:
        sys.path[:] = harness.recv()
        load, model = harness.recv()
        verifier = load()
        check_understood(verifier, model)
        started = time.perf_counter()
        verifier.warm_up()
        _prepare(verifier, model)
    except (Exception, SystemExit) as error:
        send(_failure(error, verifier))
        return
    send({"seconds": time.perf_counter() - started})
    helpers = children.descendants()  # what it started while getting ready may stay
    while True:
        seconds = _attempt(verifier, model, harness.recv(), send)
        children.kill_strays(helpers)
        send({"seconds": seconds})


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        main(*map(int, sys.argv[1:]))
