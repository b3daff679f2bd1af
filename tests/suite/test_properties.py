import pytest
from hypothesis import given, settings

from gcnbench import Budget, InputError, Property
from gcnbench.core.property import Properties
from gcnbench.formats.properties import property_text, read_query
from gcnbench.threats.features.threat import default_local
from support import awkward_budgets, awkward_model, plain_model, seeds

MODEL = plain_model(0)
HEAD = """(vnnlib-version <2.0>)
(declare-network net (declare-input x real [8,12]) (declare-output y real [8,3]) (declare-output n real [3]))
"""
TOTAL, RIVALS = "(<= (+ n[0] n[1]) 4.0)", "(or (>= y[5,0] y[5,1]) (>= y[5,2] y[5,1]))"


def read(folder, *assertions, head=HEAD):
    (folder / "q.vnnlib").write_text(head + "".join(f"(assert {assertion})\n" for assertion in assertions))
    return read_query(folder / "q.vnnlib", MODEL).property


@settings(max_examples=40)
@given(seed=seeds)
def test_what_is_written_reads_back(seed, tmp_path):
    model = awkward_model(seed)
    properties = Properties.sweep(model, awkward_budgets(seed), [0])
    for item in map(properties.__getitem__, range(len(properties))):
        (tmp_path / "q.vnnlib").write_text(property_text(model, item))
        assert read_query(tmp_path / "q.vnnlib", model).property == item


@pytest.mark.parametrize(
    ("assertions", "rivals", "budget"),
    [
        ([RIVALS, "(<= n[2] 2.0)", TOTAL], (0, 2), Budget(4, 2)),
        (["(>= 4.9 (+ n[1] n[0]))", "(or (<= y[5,1] y[5,2]) (<= (- y[5,1] y[5,0]) 0.0))"], (0, 2), Budget(4)),
        ([f"(and (< (+ n[0] n[1]) 5.0) (<= (* 2.0 n[2]) 5.0) {RIVALS})"], (0, 2), Budget(4, 2)),
        (["(<= n[0] (- 4.0 n[1]))", "(>= y[5,2] y[5,1])"], (2,), Budget(4)),
        ([TOTAL, "(<= (+ n[0] n[1]) 9.0)", "(<= n[0] 4.0)", RIVALS, RIVALS], (0, 2), Budget(4)),
        ([f"(or (and {TOTAL}))", "(or (and (>= y[5,0] y[5,1])) (and (or (>= y[5,2] y[5,1]))))"], (0, 2), Budget(4)),
        (["(<= n[0] 0.0)", "(<= n[1] 3.0)", RIVALS], (0, 2), Budget(3, None, "delete")),
        (["(== 0.0 n[1])", TOTAL, RIVALS], (0, 2), Budget(4, None, "add")),
        (["(<= n[0] 0.0)", "(<= n[1] 0.0)", RIVALS], (0, 2), Budget(0, None, "delete")),
        (["(<= n[2] 1.0) ; é (((\n", RIVALS], (0, 2), Budget(96, 1)),
    ],
)
def test_equivalent_spellings(tmp_path, assertions, rivals, budget):
    assert read(tmp_path, *assertions) == Property(5, 1, rivals, budget)


@pytest.mark.parametrize(
    ("assertions", "message"),
    [
        ([TOTAL], "no assertion compares"),
        ([TOTAL, RIVALS, "(<= x[0,0] 0.0)"], r"line 5: \(<= x"),
        ([TOTAL, "(> y[5,0] y[5,1])"], "a tie is a violation"),
        ([TOTAL, "(>= y[5,0] (+ y[5,1] 0.5))"], "at least the label's"),
        ([TOTAL, "(>= (* 2.0 y[5,0]) y[5,1])"], "at least the label's"),
        ([TOTAL, "(>= y[5,1] y[5,1])"], "at least the label's"),
        ([TOTAL, "(>= y[4,0] y[5,1])"], "one node"),
        ([TOTAL, "(or (>= y[5,0] y[5,1]) (>= y[5,1] y[5,2]))"], "one label"),
        ([TOTAL, "(>= y[5,0] y[5,1])", "(>= y[5,2] y[5,1])"], "second condition"),
        ([TOTAL, "(or (>= y[5,0] y[5,1]) (<= n[0] 1.0))"], "must limit"),
        ([TOTAL, "(or (and (>= y[5,0] y[5,1]) (>= y[5,2] y[5,1])) (>= y[5,0] y[5,1]))"], "And"),
        (["(>= n[0] 1.0)", RIVALS], "upper limits"),
        (["(<= (+ n[0] n[2]) 1.0)", RIVALS], "upper limits"),
        (["(<= (* n[0] n[1]) 1.0)", RIVALS], "not linear"),
        (["(== n[0] 1.0)", RIVALS], "equality"),
        ([TOTAL, "(<= n[0] 1.0)", RIVALS], "alone"),
        (["(<= (+ n[0] n[1]) -1.0)", RIVALS], "negative"),
        ([TOTAL, "(>= y[8,0] y[8,1])"], "line 4: Index out of bounds"),
        (["(<= n[0] 1)"], "line 3: Type mismatch"),
        (["(<= n[0] 1.0"], "syntax error"),
        ([f"(<= {'(- ' * 5000}n[0]{')' * 5000} 1.0)"], "nest deeper"),
        ([f"(<= (+ {'n[0] ' * 60000}) 1.0)"], "words"),
    ],
)
def test_anything_else_is_refused_by_name(tmp_path, assertions, message):
    with pytest.raises(InputError, match=f"q.vnnlib.*{message}"):
        read(tmp_path, *assertions)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[8,12]", "[8,13]", "shape"),
        ("x real", "x Real", "lower case"),
        ("y real [8,3]) (declare-output n real [3]", "n real [3]) (declare-output y real [8,3]", "network's order"),
    ],
)
def test_declarations_must_fit_the_network(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, TOTAL, RIVALS, head=HEAD.replace(old, new))


def test_the_default_local_budget():
    assert list(map(default_local, [1, 149, 150, 500, 2879, 3703])) == [1, 1, 2, 5, 29, 37]
