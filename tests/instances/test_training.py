import re

import pytest
import torch

from gcnbench import InputError, margin_bounds
from gcnbench.experiments.training import certified_share
from gcnbench.instances.synthetic import synthetic_graph
from gcnbench.instances.training import loop
from gcnbench.instances.training.settings import Settings
from support import cli, read_csv, refusal

DATASET = synthetic_graph(nodes=120, features=60, classes=3, degree=4, words=12, seed=1)


def test_the_seed_decides_the_model():
    digests = [
        loop.train(DATASET, Settings("jensen", "bce", True, seed, steps=30), bound=margin_bounds).digest
        for seed in (1, 1, 2)
    ]
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["poly", "dual", "jensen"])
def test_robust_training_certifies_more_than_cross_entropy(method):
    shares = []
    for name in ("ce", method):
        settings = Settings(name, hidden=(16,), labelled=0.5, budget=8, local=4, steps=1000, learning_rate=0.02)
        model = loop.train(DATASET, settings, bound=margin_bounds)
        assert loop.accuracy_on_test(model, DATASET, settings) > 0.6
        shares.append(certified_share(model, settings, "poly-jensen", 1))
    assert shares[1] > shares[0]


def test_an_interrupted_run_resumes_to_the_same_model(tmp_path, monkeypatch):
    settings, path, real_loss, updates = Settings("dual", steps=50), tmp_path / "w.npz", loop._Trainer.loss, []

    def loss(trainer, update):
        updates.append(update)
        if updates == [0, 1, 2, 3, 4]:
            raise KeyboardInterrupt
        return real_loss(trainer, update)

    monkeypatch.setattr(loop, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(loop._Trainer, "loss", loss)
    with pytest.raises(KeyboardInterrupt):
        loop.train_to_file(DATASET, settings, path, bound=margin_bounds)
    with pytest.raises(InputError, match="different settings"):
        loop.train_to_file(DATASET, Settings("poly", steps=50), path, bound=margin_bounds)
    resumed = loop.train_to_file(DATASET, settings, path, bound=margin_bounds)
    assert updates == [0, 1, 2, 3, 4, 4, 5, 6, 7, 8, 9]
    assert resumed.digest == loop.train(DATASET, settings, bound=margin_bounds).digest
    assert [file.name for file in tmp_path.iterdir()] == ["w.npz"]


def test_the_weights_feed_generate(tmp_path):
    weights, asked = tmp_path / "w.npz", ["--steps", 20, "--hidden", "8,8", "--slope", 0.1, "--unlabelled"]
    assert "test accuracy" in cli("train", "demo", *asked, "--budget", 1, "--out", weights).out
    assert "not trained with these settings" in refusal("train", "demo", *asked, "--seed", 1, "--out", weights)
    assert "device" in refusal("train", "demo", "--device", "abacus", "--out", tmp_path / "other.npz")
    cli("generate", "demo", "--weights", weights, "--nodes", "0-4", "--budgets", 1, "--out", tmp_path / "folder")
    cli("run", tmp_path / "folder", "--verifiers", "exact", "--out", tmp_path / "run")
    assert [row["verdict"] in ("sat", "unsat") for row in read_csv(tmp_path / "run" / "results.csv")] == [True] * 5


@pytest.mark.parametrize(
    "asked", [["--row-normalise"], ["--architecture", "sage"], ["--architecture", "sage", "--row-normalise"]]
)
def test_other_networks_train_and_come_back_as_trained(tmp_path, asked):
    weights = tmp_path / "w.npz"
    assert "give --method ce" in refusal("train", "demo", *asked, "--method", "poly", "--out", weights)
    printed = cli("train", "demo", *asked, "--labelled", 0.5, "--steps", 500, "--budget", 1, "--out", weights).out
    assert float(re.search(r"test accuracy: ([\d.]+)", printed)[1]) > 70
    said = cli("generate", "demo", "--weights", weights, "--budgets", 1, "--out", tmp_path / "folder").err
    assert ("row-normalised" in said, "mean" in said, "assumed" in said) == (
        "--row-normalise" in asked,
        "sage" in asked,
        False,
    )
    assert float(re.search(r"accuracy: ([\d.]+)", said)[1]) > 70


@pytest.mark.parametrize("seed", [123, 61253])
def test_the_authors_split_is_that_of_pyg(seed):
    pyg = pytest.importorskip("torch_geometric", reason="needs the pyg extra")
    torch.manual_seed(seed)
    theirs = pyg.transforms.RandomNodeSplit(num_val=0, num_test=0.9)(
        pyg.data.Data(y=torch.tensor(DATASET.labels), num_nodes=120)
    )
    assert (
        loop.split(DATASET, Settings(seed=seed, pyg_split=True))[0].tolist()
        == theirs.train_mask.nonzero()[:, 0].tolist()
    )
