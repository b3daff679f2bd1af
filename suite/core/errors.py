"""The errors and messages that users and adapters see."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, option or argument is wrong. The message names the place and the cause."""


class Unsupported(Exception):
    """Raised by a verifier that cannot express an instance, which is not the same as crashing on it."""


class BadWitness(ValueError):
    """An assignment that stands for no set of flips."""


class SoundnessError(RuntimeError):
    """A verifier gave a bad witness, or a proof that a valid witness contradicts."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of the message of any InputError from the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def one_line(text: object, limit: int = 400) -> str:
    """Make foreign text safe for one line of a terminal or a CSV file."""
    line = " ".join("".join(c if c.isprintable() else " " for c in str(text)[: 20 * limit]).split())
    return line if len(line) <= limit else line[: limit - 3] + "..."


def say(message: str) -> None:
    """Progress and notes go to standard error, and results to standard output."""
    print(message, file=sys.stderr, flush=True)


def describe(error: BaseException) -> str:
    return one_line(f"{type(error).__name__}: {error}")
