import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

from gcnbench.report.plots import Plot
from support import cli, plain_model, save_inputs

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
# Most examples are just seeds, and a smaller seed is no simpler.
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("deep", settings.get_profile("quick"), derandomize=False, max_examples=3000)
settings.register_profile("long", settings.get_profile("quick"), max_examples=1000)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("GCNBENCH_DATA"):
        pytest.skip("set GCNBENCH_DATA to the folder that `gcnbench fetch` prints to test on the real graphs")
    return Path(os.environ["GCNBENCH_DATA"]).resolve()


@pytest.fixture(autouse=True)
def no_downloads(monkeypatch):
    """A download that a test did not arrange fails before it opens a connection."""
    monkeypatch.setenv("GCNBENCH_MIRROR", "nowhere://tests")


@pytest.fixture(autouse=True)
def quick_plots(request, monkeypatch):
    """Rendering takes longer than most runs, so only the tests marked `draws` do it."""

    def save(plot, picture):
        picture.parent.mkdir(parents=True, exist_ok=True)
        picture.touch()

    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(Plot, "save", save)


@pytest.fixture
def tiny_model():
    return plain_model(13, nodes=4, features=3, widths=(5, 3), density=0.5)


@pytest.fixture
def tiny(tmp_path, tiny_model):
    """A benchmark folder of 12 instances, some robust and some not, small enough to enumerate."""
    cli("generate", *save_inputs(tmp_path, tiny_model), "--budgets", "0,1,3", "--local", 2, "--out", tmp_path / "tiny")
    return tmp_path / "tiny"


@pytest.fixture(scope="session")
def author_radii(data):
    path = data.parent / "expected" / "author_radii.npz"
    if not path.exists():
        pytest.skip("the authors' per-node radii are not in expected/author_radii.npz beside GCNBENCH_DATA")
    return dict(np.load(path))
