"""What a verifier printed, and the tracebacks of its errors."""

import threading
import traceback
from contextlib import suppress
from pathlib import Path

from gcnbench.core.errors import describe

_MOST_BYTES = 2**20
# Two files, so that a talkative verifier cannot crowd its tracebacks out.
OUTPUT = ".log"
ERRORS = ".errors.log"


class Logs:
    """Appends to the files that begin with `stem`, up to a megabyte each. Without a stem nothing is kept."""

    def __init__(self, stem: Path | None = None) -> None:
        self.stem = stem
        self._lock = threading.Lock()
        self._seen: set[str] = set()

    def path(self, suffix: str) -> Path:
        return Path(f"{self.stem}{suffix}")

    def write(self, suffix: str, content: bytes) -> None:
        if self.stem is None or not content:
            return
        with self._lock:
            self.stem.parent.mkdir(exist_ok=True)
            # A full disk must not stop the thread that drains a verifier's output. The results will report it.
            with suppress(OSError), self.path(suffix).open("ab") as stream:
                stream.write(content[: max(0, _MOST_BYTES - stream.tell())])

    def error(self, place: object, trace: str) -> None:
        """Keep a traceback, unless it is the same as an earlier one."""
        if trace and trace not in self._seen:
            self._seen.add(trace)
            self.write(ERRORS, f"{place}\n{trace}\n".encode(errors="backslashreplace"))


def explained(error: BaseException, source: str | None = None) -> tuple[str, str]:
    """One line, which names the last place in the file `source` that the error passed, and the traceback."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == source]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return describe(error) + place, "".join(traceback.format_exception(error))
