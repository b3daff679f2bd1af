"""Graphs as other programs write them. Each must read as the clean file does."""

import gzip
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

from gcnbench import InputError
from gcnbench.instances.graphs.files import read_graph
from gcnbench.instances.prepare import Choices

EDGES = np.array([[0, 2], [2, 0], [2, 3], [3, 1], [4, 1]])
BITS = np.array([[1, 0, 0], [0, 1, 1], [1, 1, 0], [0, 0, 0], [1, 0, 1]])
LABELS = [0, 1, 1, 0, 2]
MATRIX = sp.coo_array((np.ones(5), EDGES.T), (5, 5))
CLEAN = "id,a,b,c\n" + "".join(f"{node},{a},{b},{c}\n" for node, (a, b, c) in enumerate(BITS))


def lines(pattern, head="", rows=EDGES):
    return lambda path: path.write_text(
        head + "".join(pattern.format(*row, at=at) + "\n" for at, row in enumerate(rows))
    )


def binary(save):
    def write(path):
        with path.open("wb") as stream:
            save(stream)

    return write


def read(folder, edges=None, features=None, names=("e.txt", "f.txt"), **choices):
    (edges or lines("{},{}", "source,target\n"))(folder / names[0])
    (features or (lambda path: path.write_text(CLEAN)))(folder / names[1])
    return read_graph(folder / names[0], folder / names[1], Choices(direction="keep", **choices))


def assert_clean(dataset):
    assert dataset.edges.T.toarray().tolist() == MATRIX.toarray().tolist()
    assert dataset.graph.features.toarray().tolist() == BITS.tolist()


WRITERS_OF_EDGES = {
    "networkx": lines("{} {} {{}}"),
    "networkx with attributes": lines("{} {} {{'kind': 'a b, c', 'weight': np.float64(1.0)}}"),
    "snap": lines("{}\t{}", "# Directed graph, saved\n# Nodes: 5 Edges: 5\n# FromNodeId\tToNodeId\n"),
    "snap with a bare heading": lines("{}\t{}", "FromNodeId\tToNodeId\n"),
    "geom-gcn": lines("{}\t{}", "node_id\tnode_id\n"),
    "a comment as the heading": lines("{1} {0}", "#to from\n"),
    "konect": lines("{} {}", "% asym unweighted\n% 5 5 5\n"),
    "gephi": lines("{},{},Directed,{at},,,1", "Source,Target,Type,Id,Label,timeset,Weight\n"),
    "gephi, mixed": lines(
        "{},{},{}", "Source,Target,Type\n", [(0, 2, "Undirected"), *((*e, "Directed") for e in EDGES[2:])]
    ),
    "pandas": lambda path: pd.DataFrame(EDGES).to_csv(path),
    "pandas with names": lambda path: pd.DataFrame(EDGES, columns=["source", "target"]).to_csv(path),
    "savetxt": lambda path: np.savetxt(path, EDGES),
    "savetxt of edge_index": lambda path: np.savetxt(path, EDGES.T, "%d"),
    "savetxt of a matrix": lambda path: np.savetxt(path, MATRIX.toarray()),
    "ogb": lambda path: path.write_bytes(gzip.compress(pd.DataFrame(EDGES).to_csv(index=False, header=False).encode())),
    "matrix market": binary(lambda stream: scipy.io.mmwrite(stream, MATRIX, field="pattern")),
    "npy": binary(lambda stream: np.save(stream, EDGES.T)),
    "scipy": binary(lambda stream: sp.save_npz(stream, MATRIX.tocsc())),
}
WRITERS_OF_FEATURES = {
    "ogb": lambda path: path.write_bytes(
        gzip.compress(pd.DataFrame(BITS * 1.0).to_csv(index=False, header=False).encode())
    ),
    "pandas": lambda path: pd.DataFrame(BITS).to_csv(path),
    "pandas without an index": lambda path: pd.DataFrame(BITS).to_csv(path, index=False),
    "pandas with a named index": lambda path: pd.DataFrame(BITS).to_csv(path, index_label="paper"),
    "pandas with an index and ids": lambda path: pd.DataFrame(BITS).assign(id=range(5)).to_csv(path),
    "savetxt with ids": lambda path: np.savetxt(path, np.c_[:5, BITS]),
    "gephi": lines("{at},node {at},,{},{},{}", "Id,Label,timeset,a,b,c\n", BITS),
    "geom-gcn": lines("{at}\t{},{},{}\t0", "node_id\tfeature\tlabel\n", BITS),
    "geom-gcn's film": lines(
        "{at}\t{}\t0",
        "node_id\tfeature(feature_amount:3)\tlabel\n",
        [[",".join(map(str, np.flatnonzero(row)))] for row in BITS],
    ),
    "json": lambda path: path.write_text(json.dumps({at: np.flatnonzero(BITS[at]).tolist() for at in (3, 0, 4, 1, 2)})),
    "triples": lines("{},{},1", "node_id,feature_id,value\n", np.argwhere(BITS)),
    "bare triples": lines("{} {} 1", "", np.argwhere(BITS)),
    "pairs": lines("{},{}", "node_id,feature_id\n", np.argwhere(BITS)),
    "matrix market": binary(lambda stream: scipy.io.mmwrite(stream, sp.coo_array(BITS))),
    "npy": binary(lambda stream: np.save(stream, BITS)),
}


@pytest.mark.parametrize("writer", WRITERS_OF_EDGES)
def test_edges(tmp_path, writer):
    assert_clean(read(tmp_path, edges=WRITERS_OF_EDGES[writer]))


@pytest.mark.parametrize("writer", WRITERS_OF_FEATURES)
def test_features(tmp_path, writer):
    assert_clean(read(tmp_path, features=WRITERS_OF_FEATURES[writer]))


@pytest.mark.parametrize("classes", [["red", "tall", "tall", "red", "wide"], LABELS])
def test_linqs_with_edges_to_missing_nodes(tmp_path, classes):
    cites = lines("p{}\tp{}", rows=[*EDGES, (0, "x"), ("y", 1)])
    content = lines("p{at}\t{}\t{}\t{}\t{}", rows=[(*row, label) for row, label in zip(BITS, classes, strict=True)])
    with pytest.raises(InputError, match=r"line 6: node 'px' .* 2 of 7 edges .* --dangling drop"):
        read(tmp_path, cites, content, ("g.cites", "g.content"))
    dataset = read_graph(tmp_path / "g.cites", None, Choices(direction="keep", dangling="drop"))
    assert_clean(dataset)
    assert dataset.labels.tolist() == LABELS
    assert any("2 of 7 edges" in note for note in dataset.notes)


@pytest.mark.parametrize(
    ("text", "chosen", "count", "said"),
    [
        ("0,1\n0,2\n2,0\n", None, 2, True),
        ("0,1\n0,2\n2,0\n", "edge", 3, False),
        ("0,1\n0,2\n2,3\n", None, 3, True),
        ("0,1\n0,2\n2,3\n", "heading", 2, False),
        ("0,1\n1,0\n2,3\n", None, 3, False),
    ],
)
def test_a_first_row_that_may_be_pandas_heading(tmp_path, text, chosen, count, said):
    dataset = read(tmp_path, lambda path: path.write_text(text), first_row=chosen)
    assert (dataset.edges.nnz, any("ambiguous" in note for note in dataset.notes)) == (count, said)


@pytest.mark.parametrize(
    ("first", "nodes"), [("paper_id", ["7", "8"]), ("Unnamed: 0", ["7", "8"]), ("9", ["9", "7", "8"])]
)
def test_a_heading_that_counts_two_features(tmp_path, first, nodes):
    dataset = read(tmp_path, lines("7,8", rows=[()]), lambda path: path.write_text(f"{first},0,1\n7,1,0\n8,0,1\n"))
    assert dataset.node_names == nodes


def test_dotted_keys_and_labels_in_a_file(tmp_path):
    matrices = {"adj": MATRIX.tocsr(), "attr": sp.csr_array(BITS)}
    parts = ("data", "indices", "indptr", "shape")
    np.savez(tmp_path / "g.npz", **{f"{k}_matrix.{p}": getattr(m, p) for k, m in matrices.items() for p in parts})
    for text in ("0\n1\n1\n0\n2\n", "id,target\n4,2\n0,0\n1,1\n2,1\n3,0\n"):
        (tmp_path / "y.csv").write_text(text)
        dataset = read_graph(tmp_path / "g.npz", None, Choices(direction="keep"), tmp_path / "y.csv")
        assert_clean(dataset)
        assert dataset.labels.tolist() == LABELS
    np.savez(tmp_path / "g.npz", links=EDGES)
    with pytest.raises(InputError, match="but this file has links"):
        read_graph(tmp_path / "g.npz", None, Choices())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(EDGES), "a pickle"),
        (gzip.compress(pickle.dumps(EDGES), mtime=0), "a pickle"),
        (gzip.compress(b"0,1\n" * 99, mtime=0)[:-9], "damaged gzip"),
        (b'<?xml version="1.0"?>\n<graphml xmlns="">', "GraphML"),
        (b"source,target,type\n0,2,both\n", "neither Directed nor Undirected"),
        (b"#REF!,2\n2,0\n", "node '#REF!' is not in"),
        (b"graph [\n  node [\n", "GML"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"\x89HDF\r\n", "HDF5"),
        (b"MATLAB 5.0 MAT-file", "MATLAB"),
        (b'{"nodes": [], "links": []}', "JSON"),
        (b"%%MatrixMarket matrix coordinate pattern general\n5 5 2\n1 9\n", "Matrix Market"),
        (b"%%MatrixMarket matrix coordinate real general\n5 5 99999999999\n", "Matrix Market"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"e\.txt.*{message}"):
        read(tmp_path, lambda path: path.write_bytes(content))


def test_a_first_column_of_words_called_label_costs_no_feature(tmp_path):
    rows = "".join(f"n{node},{a},{b},{c},{LABELS[node]}\n" for node, (a, b, c) in enumerate(BITS))
    dataset = read(tmp_path, lines("n{},n{}"), lambda path: path.write_text("label,a,b,c,class\n" + rows))
    assert dataset.graph.features.toarray().tolist() == BITS.tolist()
