"""Edges: a list with or without a heading, as NetworkX, SNAP, Gephi, pandas and NumPy write it, or a matrix."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gcnbench.core.errors import InputError, located, one_line
from gcnbench.formats.kinds import NPY, kind_of_file
from gcnbench.formats.text import parse_number
from gcnbench.instances.graphs.matrices import matrix_or_text
from gcnbench.instances.graphs.tables import Row, counts_up, is_index_heading, plain_id, rows_of

_HEADINGS = {
    "source": {"source", "src", "from", "u", "node1", "id1", "id_1", "node_1", "fromnodeid"},
    "target": {"target", "dst", "to", "v", "node2", "id2", "id_2", "node_2", "tonodeid", "destination"},
    "weight": {"weight", "w"},
    "type": {"type"},
}
_GEPHI_HEADINGS = {"id", "label", "timeset", "interval", "kind"}
_DICT_START = re.compile(r"""[ \t,;|]\{['"}]""")
_WEIGHT = re.compile(r"""['"]weight['"]: *(?:np\.\w+\()?([^,)}]*)""")


class Edge(NamedTuple):
    line: int
    source: str
    target: str
    weight: float


def _with_plain_weight(line: str) -> str:
    """With a weight in place of the dict that NetworkX writes after each edge."""
    start = _DICT_START.search(line) if line.rstrip().endswith("}") else None
    if start is None:
        return line
    weight = _WEIGHT.search(line, start.start())
    return line[: start.start() + 1] + (weight[1] if weight else "1")


def _named_columns(cells: Sequence[str]) -> tuple[dict[str, int], list[str]]:
    """Where each role stands, if this heading names the source and the target; and notes."""
    names = [cell.lstrip("#%").strip().lower() for cell in cells]
    places = {role: [at for at, name in enumerate(names) if name in words] for role, words in _HEADINGS.items()}
    if not (places["source"] and places["target"]):
        return {}, []
    for role, found in places.items():
        if len(found) > 1:
            raise InputError(f"the heading has {len(found)} columns for the {role}")
    known = _GEPHI_HEADINGS.union(*_HEADINGS.values())
    others = [name for name in names if name not in known and not is_index_heading(name)]
    notes = []
    if others:
        notes.append(f"passed over, since only a column called weight holds weights: {one_line(', '.join(others), 99)}")
    return {role: found[0] for role, found in places.items() if found}, notes


def _numbered_heading(rows: Sequence[Row], known: Collection[str], chosen: str | None) -> tuple[bool, list[str]]:
    """Whether a first row 0,1 is pandas' heading, and what to say about that."""
    rest = {tuple(row.cells[:2]) for row in rows[1:]}
    if chosen or "0" not in known or "1" not in known:
        return chosen != "edge", []
    if not rest or (("1", "0") in rest and ("0", "1") not in rest):
        return False, []
    heading = ("0", "1") in rest or all(pair[::-1] in rest for pair in rest)
    why = "as a heading, since it is repeated or is the only edge without a reverse" if heading else "as an edge"
    ambiguous = f"the first row, {','.join(rows[0].cells)}, is ambiguous: it could be pandas' heading or an edge"
    return heading, [f"{ambiguous}. It is read {why}; --first-row {'edge' if heading else 'heading'} says otherwise"]


def _layout(rows: list[Row], known: Collection[str], first_row: str | None) -> tuple[dict[str, int], bool, list[str]]:
    """The columns, whether the first row is a heading, and notes."""
    cells = rows[0].cells
    ends = [cell in known or plain_id(cell) in known for cell in cells[:2]]
    if not all(ends) and first_row != "edge":
        named, notes = _named_columns(cells)
        if named:
            return named, True, notes
    indexed = is_index_heading(cells[0]) and len(cells) > 2
    if not 2 <= len(cells) <= 3 + indexed:
        raise InputError(
            f"{len(cells)} cells, but an edge is source, target and an optional weight; "
            "a heading that names source and target allows further columns"
        )
    columns = dict(zip(_HEADINGS, range(indexed, len(cells)), strict=False))
    if counts_up(cells):
        return columns, *_numbered_heading(rows, known, first_row)
    worded = not any(ends) and all(parse_number(cell) is None for cell in cells) and len(rows) > 1
    if not (indexed or first_row == "heading" or (worded and first_row is None)):
        return columns, False, []
    return columns, True, [f"the first row is read as a heading for {', '.join(columns)}"]


def _listed(
    rows: list[Row], path: Path, known: Collection[str], first_row: str | None, weighted: bool
) -> tuple[list[Edge], list[str]]:
    width, edges = len(rows[0].cells), []
    with located(f"{path}, line {rows[0].line}"):
        columns, heading, notes = _layout(rows, known, first_row)
    if not weighted and columns.pop("weight", None) is not None:
        notes.append("every listed pair counts, whatever its weight or third column says")
    needed = 1 + max(at for role, at in columns.items() if role != "type")
    for line, cells in rows[heading:]:
        if not needed <= len(cells) <= width:
            raise InputError(f"{path}, line {line}: {len(cells)} cells, but the first row has {width}")
        named = {role: cells[at] for role, at in columns.items() if at < len(cells)}
        weight = parse_number(named["weight"]) if "weight" in named else 1.0
        if weight is None or weight < 0:
            raise InputError(
                f"{path}, line {line}: the weight {one_line(named['weight'])!r} is not a number of 0 or more"
            )
        source, target = (name if name in known else plain_id(name) for name in (named["source"], named["target"]))
        edges.append(Edge(line, source, target, weight))
        if (kind := named.get("type", "").lower()) not in ("", "directed", "undirected"):
            raise InputError(f"{path}, line {line}: the type {one_line(kind)!r} is neither Directed nor Undirected")
        if kind == "undirected" and source != target:
            edges.append(Edge(line, target, source, weight))
    return edges, notes


def _is_comment(row: Row, known: Collection[str]) -> bool:
    """Above the edges, a comment needs no space after its mark. A spreadsheet's error is none."""
    first = row.cells[0]
    return first.startswith(("#", "%")) and first not in known and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A", first)


def _two_short_rows(rows: list[Row], path: Path, known: Collection[str], weighted: bool) -> list[str]:
    """Two rows of two or three nodes could be two edges, or a saved `edge_index`. They are read as two edges."""
    names = [plain_id(cell) for row in rows for cell in row.cells]
    if len(rows) != 2 or len(names) not in (4, 6) or not all(name in known for name in names):
        return []
    advice = "write one pair on each line, under the heading source,target"
    if len(names) == 6 and not weighted:
        raise InputError(f"{path}: its two rows could be two pairs, or the sources and the targets of three; {advice}")
    return [f"its two rows are read as two edges. If they are the sources and the targets, {advice}"]


def read_edges(
    path: Path, known: Collection[str], first_row: str | None, weighted: bool = True
) -> tuple[list[Edge] | sp.coo_array, list[str]]:
    """A list of edges between node ids, or a matrix [source, target]; and notes. `known` are the ids with features.

    Unless it is `weighted`, every edge of a list gets the weight 1.
    """
    content = matrix_or_text(path)
    if isinstance(content, str):
        if re.match(r'\s*(\{\s*"|\[\s*[{[])', content):
            raise InputError(f"{path}: it is JSON, and edges are read from a list with one on each line, or a matrix")
        if "}" in content:
            content = "\n".join(map(_with_plain_weight, content.split("\n")))
        rows = rows_of(content, path, "a source and a target")
        start = next((at for at, row in enumerate(rows) if not _is_comment(row, known)), len(rows))
        # The last comment before the edges may be their heading, as in `#to from`.
        names = {cell.lstrip("#%").lower() for cell in rows[start - 1].cells} if 0 < start < len(rows) else set()
        heads = names & _HEADINGS["source"] and names & _HEADINGS["target"] and len(names) == len(rows[start].cells)
        rows = rows[start - 1 : start] * bool(heads) + rows[start:]
    elif kind_of_file(path) == NPY and content.shape != (len(known),) * 2:
        rows = [
            Row(at, [f"{value:.1f}" if value % 1 == 0 else str(value) for value in row])
            for at, row in enumerate(content.toarray(), 1)
        ]
    else:
        return content, []
    if not rows:
        raise InputError(f"{path}: no row has a source and a target")
    lengths = {len(row.cells) for row in rows}
    if len(rows) == 2 and len(lengths) == 1 and min(lengths) > 3 and parse_number(rows[0].cells[-1]) is not None:
        pairs = [Row(rows[0].line, list(pair)) for pair in zip(rows[0].cells, rows[1].cells, strict=True)]
        return _listed(pairs, path, known, "edge", weighted)[0], [
            "its two rows are read as the sources and the targets"
        ]
    if len(rows) > 3 and lengths == {len(rows)} == {len(known)}:
        values = [[parse_number(cell) for cell in row.cells] for row in rows]
        if not any(None in row for row in values):
            return sp.coo_array(np.array(values, float)), ["it is read as an adjacency matrix"]
    doubts = _two_short_rows(rows, path, known, weighted)
    edges, notes = _listed(rows, path, known, first_row, weighted)
    return edges, notes + doubts
