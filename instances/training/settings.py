"""What a training run is, with the paper's values as defaults."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from gcnbench.core.budget import Budget
from gcnbench.core.errors import InputError
from gcnbench.core.graph import Graph
from gcnbench.threats.features.threat import default_local

LABELLED_MARGIN = math.log(90 / 10)
UNLABELLED_MARGIN = math.log(60 / 40)


@dataclass(frozen=True)
class Settings:
    method: str = "poly"  # ce for cross-entropy, or the bound to train through
    loss: str = "hinge"
    unlabelled: bool = False
    seed: int = 0
    hidden: tuple[int, ...] = (32,)
    labelled: float = 0.1  # the share of the nodes whose labels training sees
    budget: int = 12
    local: int | None = None  # None: 1 % of the features
    slope: float = 0.0
    unlabelled_share: float = 1 / 3  # of the nodes drawn; not in the paper's text, but in its code
    unlabelled_margin: float = UNLABELLED_MARGIN
    warm_up: int = 0  # batches of labelled nodes alone, before the model's own predictions are trusted
    steps: int | None = None  # batches; None: 1,500, or 15,000 with unlabelled nodes
    batch_size: int = 8
    accumulate: int = 5  # batches for each update
    learning_rate: float = 0.005
    weight_decay: float = 1e-5
    architecture: str = "gcn"  # or sage: GraphSAGE with the mean
    row_normalise: bool = False
    pyg_split: bool = False  # the labelled nodes are those that PyG's RandomNodeSplit leaves for training

    def __post_init__(self) -> None:
        if self.method == "ce" and self.unlabelled:
            raise InputError("--unlabelled needs a robust method: cross-entropy has no use for nodes without a label")
        if self.method != "ce" and not self.is_plain:
            raise InputError("robust training is for a GCN on plain features; give --method ce")
        if self.slope and self.method != "poly":
            raise InputError("--slope applies to --method poly only")

    @property
    def is_plain(self) -> bool:
        return self.architecture == "gcn" and not self.row_normalise

    def stored(self) -> dict[str, Any]:
        """What identifies a run. For a plain GCN that is as the first release had it."""
        stored = asdict(self)
        if self.is_plain:
            del stored["architecture"]
            del stored["row_normalise"]
        if not self.pyg_split:
            del stored["pyg_split"]
        return stored

    def budget_on(self, graph: Graph) -> Budget:
        return Budget(self.budget, default_local(graph.feature_count) if self.local is None else self.local)

    @property
    def updates(self) -> int:
        """Of the weights. Each takes `accumulate` batches."""
        steps = self.steps
        if steps is None:
            steps = 15000 if self.unlabelled else 1500
        return math.ceil(steps / self.accumulate)


# Not in the paper: a shorter run that, once the model is sensible, asks more of the unlabelled nodes.
_PRESSED = Settings(unlabelled=True, steps=5000, warm_up=500, unlabelled_share=0.5, unlabelled_margin=1.0)
RECIPES = {
    "ce": Settings(method="ce"),
    "dual-hinge": Settings(method="dual", loss="hinge"),
    "poly-hinge": Settings(method="poly", loss="hinge"),
    "jensen-hinge": Settings(method="jensen", loss="hinge"),
    "dual-bce": Settings(method="dual", loss="bce"),
    "poly-bce": Settings(method="poly", loss="bce"),
    "jensen-bce": Settings(method="jensen", loss="bce"),
    "dual-pressed": replace(_PRESSED, method="dual"),
    "jensen-pressed": replace(_PRESSED, method="jensen"),
}
EVALUATORS = ("poly-topk", "poly-jensen")  # the verifiers that judge a trained model
