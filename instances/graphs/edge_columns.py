"""What the columns of an edge list hold, and whether its first row is a heading."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from gcnbench.core.errors import InputError, one_line
from gcnbench.formats.text import parse_number
from gcnbench.instances.graphs.tables import Row, counts_up, is_index_heading, plain_id

# What a heading may call the column of each role.
_HEADINGS = {
    "source": {"source", "src", "from", "u", "node1", "id1", "id_1", "node_1", "fromnodeid"},
    "target": {"target", "dst", "to", "v", "node2", "id2", "id_2", "node_2", "tonodeid", "destination"},
    "weight": {"weight", "w"},
    "type": {"type"},
}
_GEPHI_HEADINGS = {"id", "label", "timeset", "interval", "kind"}


class EdgeLayout(NamedTuple):
    columns: dict[str, int]  # by role
    has_heading: bool
    notes: list[str]


def names_both_ends(names: set[str]) -> bool:
    """Whether a heading, in lower case, has a source and a target."""
    return bool(names & _HEADINGS["source"] and names & _HEADINGS["target"])


def _named_layout(cells: Sequence[str]) -> EdgeLayout | None:
    """None unless the cells are a heading that names the source and the target."""
    names = [cell.lstrip("#%").strip().lower() for cell in cells]
    if not names_both_ends(set(names)):
        return None
    columns = {}
    for role, spellings in _HEADINGS.items():
        found = [column for column, name in enumerate(names) if name in spellings]
        if len(found) > 1:
            raise InputError(f"the heading has {len(found)} columns for the {role}")
        if found:
            columns[role] = found[0]
    expected = _GEPHI_HEADINGS.union(*_HEADINGS.values())
    others = [name for name in names if name not in expected and not is_index_heading(name)]
    notes = []
    if others:
        notes.append(f"passed over, since only a column called weight holds weights: {one_line(', '.join(others), 99)}")
    return EdgeLayout(columns, has_heading=True, notes=notes)


def _numbered_heading(rows: Sequence[Row], known: Collection[str], first_row: str | None) -> tuple[bool, list[str]]:
    """Whether a first row 0,1 is pandas' heading rather than an edge, and what to say about that."""
    if first_row or "0" not in known or "1" not in known:
        return first_row != "edge", []
    others = {tuple(row.cells[:2]) for row in rows[1:]}
    is_repeated = ("0", "1") in others
    has_reverse = ("1", "0") in others
    if not others or (has_reverse and not is_repeated):
        return False, []
    doubt = f"the first row, {','.join(rows[0].cells)}, is ambiguous: it could be pandas' heading or an edge"
    if is_repeated or all(pair[::-1] in others for pair in others):
        reading = "as a heading, since it is repeated or is the only edge without a reverse"
        return True, [f"{doubt}. It is read {reading}; --first-row edge says otherwise"]
    return False, [f"{doubt}. It is read as an edge; --first-row heading says otherwise"]


def edge_layout(rows: list[Row], known: Collection[str], first_row: str | None) -> EdgeLayout:
    """`known` are the graph's node ids, and `first_row` is the user's word on that row, if any."""
    cells = rows[0].cells
    is_node = [cell in known or plain_id(cell) in known for cell in cells[:2]]
    if not all(is_node) and first_row != "edge":
        named = _named_layout(cells)
        if named is not None:
            return named

    has_index = is_index_heading(cells[0]) and len(cells) > 2
    start = 1 if has_index else 0
    if len(cells) - start not in (2, 3):
        raise InputError(
            f"{len(cells)} cells, but an edge is source, target and an optional weight; "
            "a heading that names source and target allows further columns"
        )
    columns = dict(zip(("source", "target", "weight"), range(start, len(cells)), strict=False))
    if counts_up(cells):
        has_heading, notes = _numbered_heading(rows, known, first_row)
        return EdgeLayout(columns, has_heading, notes)
    only_words = not any(is_node) and all(parse_number(cell) is None for cell in cells)
    if has_index or first_row == "heading" or (first_row is None and only_words and len(rows) > 1):
        return EdgeLayout(
            columns, has_heading=True, notes=[f"the first row is read as a heading for {', '.join(columns)}"]
        )
    return EdgeLayout(columns, has_heading=False, notes=[])
