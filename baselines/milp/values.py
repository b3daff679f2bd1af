"""Changes of values: each value that may move is a variable within its interval."""

import numpy as np

from gcnbench.baselines.milp.network import Encoding
from gcnbench.baselines.milp.program import Variables
from gcnbench.core.arrays import Array
from gcnbench.core.layers import FEATURES, Term
from gcnbench.core.model import Model
from gcnbench.core.property import Property
from gcnbench.core.threat import Witness


class ValueEncoding(Encoding):
    def __init__(self, model: Model, item: Property) -> None:
        super().__init__(model, item)
        budget = item.budget
        nodes = self.nodes[FEATURES]
        self.check_size(len(nodes) * model.graph.feature_count)
        clean = model.graph.features[nodes].toarray().astype(float)
        radius = budget.total * np.isin(nodes, model.neighbourhood(item.node, budget.reach))[:, None]
        lowest, highest = budget.clip or (-np.inf, np.inf)
        self.values = self.program.variables(np.maximum(clean - radius, lowest), np.minimum(clean + radius, highest))

    def read_features(self, rows: Array, term: Term, weight: Array) -> Variables:
        return self.mix(rows, term, self.times(self.values, weight))

    def witness(self, solution: Array) -> Witness:
        values = np.clip(solution[self.values.column], self.values.low, self.values.high)
        new_rows = dict(zip(self.nodes[FEATURES].tolist(), values, strict=True))
        threat = self.model.threat
        return threat.decode(threat.encode(new_rows, self.item.budget))  # which rounds them to float32, inwards
