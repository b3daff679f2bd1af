"""Tables for LaTeX that need no package, and are split until each part fits a page of the `article` class."""

import math
import textwrap
from collections.abc import Iterator

_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # a row's closing \\ would swallow these
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "†": r"\dag{}",
    "±": r"$\pm$",
}
# In points, for \footnotesize in a 10 pt article, whose text is 345 pt by 550 pt. Larger sizes have wider pages.
_PAGE_WIDTH, _COLUMN_GAP = 325, 7
_LINES_A_PAGE, _NOTE_LINE = 44, 80
_WIDEST_KEY, _WIDEST_TEXT = 110, 190


def escaped(text: str) -> str:
    return "".join(_ESCAPES.get(character, character) for character in text).replace("--", "-{}-")


def _width(text: str) -> float:
    """A little more than the text takes in Computer Modern."""
    return sum(
        3.4 if c in " .,:;()[]'!-fijlrt" else 8.8 if c in "MWmw@%&" else 6.9 if c.isupper() or c in "=+<>±#" else 4.5
        for c in text
    )


def _wrapped(text: str, width: float) -> list[str]:
    """Lines that fit. They are broken here, since TeX would let a long name run over the edge."""
    for length in range(len(text), 1, -1):
        lines = textwrap.wrap(text, length, break_on_hyphens=False)
        if max(map(_width, lines), default=0) <= width:
            return lines or [""]
    return [text]


def _packed(sizes: dict[int, float], room: float) -> Iterator[list[int]]:
    """The keys in order, in as few runs of about equal size as fit."""
    total = sum(sizes.values())
    goal, used, run = total / max(1, math.ceil(total / max(room, 1))), 0.0, list[int]()
    for key, size in sizes.items():
        if run and (used + size > room or used >= goal):
            yield run
            used, run = 0.0, []
        used += size
        run.append(key)
    yield run


def latex_table(key: str, title: str, note: str, grid: list[list[str]], alignments: list[str], keys: int) -> str:
    """`grid` begins with the heading. Its first `keys` columns say what a row is, and stand in every part."""
    columns = range(len(grid[0]))
    natural = [max(_width(row[at]) for row in grid) for at in columns]
    scale = min(1, 0.6 * _PAGE_WIDTH / max(1, sum(min(width, _WIDEST_KEY) for width in natural[:keys])))
    widths = [min(width, _WIDEST_KEY) * scale for width in natural[:keys]]
    room = _PAGE_WIDTH - sum(widths) - _COLUMN_GAP * keys
    widths += [min(width, _WIDEST_TEXT, room - _COLUMN_GAP) for width in natural[keys:]]
    cells = [[_wrapped(row[at], widths[at]) for at in columns] for row in grid]

    def lines(row: int, shown: list[int]) -> list[str]:
        height = max(len(cells[row][at]) for at in shown)
        return [
            " & ".join(escaped("".join(cells[row][at][line : line + 1])) for at in shown) + r" \\"
            for line in range(height)
        ]

    parts = []
    for block in _packed({at: widths[at] + _COLUMN_GAP for at in columns[keys:]}, room):
        shown = [*columns[:keys], *block]
        heights = {row: float(len(lines(row, shown))) for row in range(1, len(grid))}
        for rows in _packed(heights, _LINES_A_PAGE - len(note) // _NOTE_LINE):
            layout = "".join(alignments[at][0] if alignments else "l" for at in shown)
            body = [line for row in rows for line in lines(row, shown)]
            parts.append([rf"\begin{{tabular}}{{{layout}}}", r"\hline", *lines(0, shown), r"\hline", *body, r"\hline"])
    text = []
    for number, part in enumerate(parts, 1):
        caption = escaped(title) + f" (part {number} of {len(parts)})" * (len(parts) > 1)
        label = f"tab:{key.replace('_', '-')}" + f"-{number}" * (number > 1)
        text += [r"\begin{table}[htbp]", rf"\caption{{{caption}}}", rf"\label{{{label}}}"]
        text += [r"\centering\footnotesize\setlength{\tabcolsep}{3.5pt}\smallskip", *part, r"\end{tabular}"]
        text += [rf"\par\smallskip\raggedright {escaped(note)}\par"] * bool(note) + [r"\end{table}"]
        text += [r"\clearpage"] * (number % 12 == 0)  # LaTeX holds only so many floats
    return "\n".join(text) + "\n"
