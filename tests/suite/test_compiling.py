"""Finding out which kernels a verifier needs, compiling them in helper processes, and caching them."""

import os
import pkgutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given

import gcnbench
from gcnbench import registry
from gcnbench.jit import readiness
from gcnbench.jit.compiling import Kernel
from gcnbench.jit.sources import dependencies
from gcnbench.jit.vectors import BLOCK, block_product, trailing_zeros
from support import plain_model, seeds

pytestmark = pytest.mark.slow


def exercises(name, perturb):
    verifier = registry.one(name).for_model(plain_model(0).under(perturb)).load()
    return [verifier.exercise, verifier.exercise_rest]


@pytest.mark.parametrize(("name", "perturb"), [("dual-f", "features"), ("exact", "features"), ("exact", "edges")])
def test_a_rehearsal_finds_just_the_kernels_that_run(name, perturb, monkeypatch):
    rehearsed, called, call = readiness.rehearse(exercises(name, perturb)), set(), Kernel.__call__
    readiness.get_ready(exercises(name, perturb))

    def spy(kernel, *arguments):
        called.add((kernel, tuple(map(numba.typeof, arguments))))
        return call(kernel, *arguments)

    monkeypatch.setattr(Kernel, "__call__", spy)
    for exercise in exercises(name, perturb):
        exercise()
    assert len(called) >= 5 and called == {(kernel, types) for kernel, own in rehearsed.items() for types in own}


def test_a_cheap_verifier_needs_none_of_the_search():
    needed = {kernel.__name__ for kernel in readiness.rehearse(exercises("poly-topk", "features"))}
    assert "sweep" in needed and not needed & {"tighten", "ascend", "search"}


KERNELS = """
from gcnbench.jit.compiling import inner, kernel

@inner
def twice(x):
    return 2 * x

@kernel
def first(x):
    return twice(x) + 1

@kernel
def second(x):
    return twice(x) + first(x)
"""


@pytest.mark.parametrize("helpers", ["work", "fail"])
def test_helpers_fill_the_cache(tmp_path, monkeypatch, capsys, helpers):
    name = f"kernels_that_{helpers}"
    (tmp_path / f"{name}.py").write_text(KERNELS)
    monkeypatch.syspath_prepend(tmp_path)
    for place in ("machine_code", "readiness"):
        monkeypatch.setattr(f"gcnbench.jit.{place}.cache_root", lambda: tmp_path)
    if helpers == "fail":
        monkeypatch.setattr("sys.executable", "false")
    module, results = __import__(name), []
    readiness.get_ready([lambda: results.append(module.second(3))], [lambda: module.first(0.5)])
    assert results[-1] == 13 and "compiling on" in capsys.readouterr().err
    assert module.first(0.5) == 2
    hits = [sum(kernel.entry.stats.cache_hits.values()) for kernel in (module.first, module.second)]
    assert hits == [helpers == "work"] * 2


PACKAGE = {
    "__init__": "",
    "far": "OFFSET = 100",
    "near": "from . import far\nOFFSET = far.OFFSET",
    "record": "from typing import NamedTuple\nclass Pair(NamedTuple):\n    low: int\n    high: int",
    "kernels": """
from gcnbench.jit.compiling import kernel
from own.near import (
    OFFSET,  # (from far away)
)

def unused():
    from own.record import Pair

@kernel
def span(pair):
    return OFFSET + pair.high - pair.low
""",
}


def test_the_cache_is_neither_stale_nor_trusted_when_damaged(tmp_path):
    (tmp_path / "own").mkdir()
    for name, text in PACKAGE.items():
        (tmp_path / "own" / f"{name}.py").write_text(text)

    def result_and_cache_hits():
        code = "from own.kernels import span; from own.record import Pair; "
        code += "print(span(Pair(low=1, high=3)), len(span.entry.stats.cache_hits))"
        settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, env=settings, text=True)

    assert result_and_cache_hits() == "102 0\n"
    (file,) = (tmp_path / "cache").rglob("*.nbc")
    whole = file.read_bytes()
    for damaged in (whole[: len(whole) // 2], b"", whole[:999] + bytes(8) + whole[1007:-1] + b"!"):
        file.write_bytes(damaged)
        assert result_and_cache_hits() == "102 0\n"
    assert result_and_cache_hits() == "102 1\n"
    (tmp_path / "own/far.py").write_text("OFFSET = 200")
    assert result_and_cache_hits() == "202 0\n"
    (tmp_path / "own/record.py").write_text(PACKAGE["record"].replace("low: int\n    high", "high: int\n    low"))
    assert result_and_cache_hits() == "202 0\n"


def test_a_kernels_digest_covers_every_module_that_it_can_see():
    """Checked against what the modules hold once they are loaded, which the digest does not look at."""
    names = [found.name for found in pkgutil.walk_packages(gcnbench.__path__, "gcnbench.")]
    modules = [pkgutil.resolve_name(name) for name in names if ".threats." in name or ".verifiers." in name]
    with_kernels = [module for module in modules if any(isinstance(x, Kernel) for x in vars(module).values())]
    assert len(with_kernels) > 10
    for module in with_kernels:
        covered = dependencies(module.__name__)
        for name in covered - {"gcnbench"}:
            homes = {str(getattr(value, "__module__", "")) for value in vars(pkgutil.resolve_name(name)).values()}
            assert {home for home in homes if home.startswith("gcnbench.")} <= covered
    assert "gcnbench.core.rounding" in dependencies("gcnbench.verifiers.edges.search")


@numba.njit
def compiled(vector, block, out, bits):
    block_product(vector, block, out)
    return trailing_zeros(bits)


@given(seeds)
def test_the_vector_instructions_equal_their_python(seed):
    random = np.random.default_rng(seed)
    vector, out = random.normal(size=seed % 40), np.empty(BLOCK)
    block, bits = (
        random.normal(size=(len(vector), BLOCK)).astype(np.float32),
        (random.integers(2**62) * 2 + 1) << seed % 64,
    )
    assert compiled(vector, block, out, bits) == trailing_zeros(bits) == seed % 64
    np.testing.assert_allclose(out, vector @ block, rtol=0, atol=1e-13)
