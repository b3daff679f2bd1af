"""The shape of the source that docs/development.md describes."""

import ast
from collections import Counter
from pathlib import Path

import pytest

import gcnbench

PACKAGE = Path(gcnbench.__file__).parent
INTERFACE = ["core", "cache", "adapter", "batch"]
# What each part may import besides itself. The command line, the experiments and the conformance kit join the parts.
MAY_IMPORT = {
    "core": [],
    "jit": ["core.arrays", "core.errors", "cache"],
    "threats": ["core", "jit"],
    "formats": ["core", "cache"],
    "instances": [*INTERFACE, "formats", "jit", "threats", "baselines.published"],
    "harness": [*INTERFACE, "formats", "jit", "threats.replay", "registry", "plugins"],
    "verifiers": [*INTERFACE, "formats", "jit", "threats"],
    "baselines": [*INTERFACE, "jit", "threats", "verifiers"],
    "report": [*INTERFACE, "formats", "harness", "registry", "baselines.published", "threats.features.threat"],
}


def sources(part=""):
    return [(path, ast.parse(path.read_text())) for path in sorted((PACKAGE / part).rglob("*.py"))]


def imports(tree):
    """Of gcnbench's own modules and names, without `gcnbench.` in front."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom | ast.Import):
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                if name.startswith("gcnbench."):
                    yield name.removeprefix("gcnbench.")


def within(name, parts):
    return any(f"{name}.".startswith(f"{part}.") for part in parts)


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_no_import_runs_against_the_flow(part):
    found = {(path.name, name) for path, tree in sources(part) for name in imports(tree)}
    assert found
    assert [(file, name) for file, name in found if not within(name, [part, *MAY_IMPORT[part]])] == []


def test_only_the_command_line_imports_the_command_line():
    users = {
        path.relative_to(PACKAGE).parts[0] for path, tree in sources() for n in imports(tree) if within(n, ["cli"])
    }
    assert users == {"cli", "__main__.py"}


@pytest.mark.parametrize("part", ["formats", "harness", "report"])
def test_nothing_asks_which_threat_is_in_force(part):
    for path, tree in sources(part):
        for node in ast.walk(tree):
            assert not (isinstance(node, ast.Attribute) and node.attr == "topology"), path
            if isinstance(node, ast.Compare):
                constants = {side.value for side in ast.walk(node) if isinstance(side, ast.Constant)}
                is_about_threat = "perturb" in ast.unparse(node) or "threat" in ast.unparse(node)
                assert not (is_about_threat and constants & {"edges", "features", "values"}), path


def test_no_class_name_stands_for_two_things():
    names = Counter(node.name for _, tree in sources() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
