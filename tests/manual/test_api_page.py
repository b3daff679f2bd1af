"""docs/api.md has every public name, with the arguments that it really takes."""

import inspect
import re

import pytest

import gcnbench
from support import ROOT

PAGE = (ROOT / "docs" / "api.md").read_text()
ENTRIES = dict(re.findall(r"^### `(\w+)(\(.*\))?`$", PAGE, re.MULTILINE))


def test_it_has_an_entry_for_each_public_name_and_no_other():
    assert sorted(ENTRIES) == sorted(gcnbench.__all__)


@pytest.mark.parametrize("name", [name for name, arguments in ENTRIES.items() if arguments])
def test_an_entry_has_the_true_signature(name):
    signature = inspect.signature(getattr(gcnbench, name))
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    assert ENTRIES[name] == str(inspect.Signature(bare)).replace("'", '"')


def test_the_members_that_it_lists_exist(tiny_model):
    objects = {"model": tiny_model, "graph": tiny_model.graph}
    objects |= {"verifier": gcnbench.BatchVerifier(), "instance": gcnbench.Instance(tiny_model, None, 1, None)}
    members = re.findall(r"`(model|graph|verifier|instance)\.(\w+)", PAGE)
    assert len(members) > 25
    assert [member for owner, member in members if not hasattr(objects[owner], member)] == []
