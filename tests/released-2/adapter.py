"""An adapter as a user of the second release wrote it. It must keep working, so it is never updated."""

import itertools

import numpy as np
import torch

import gcnbench
from gcnbench import BatchVerifier, Outcome, Unsupported, Verdict


class Exhaustive(BatchVerifier):
    name = "exhaustive"
    understands = ("blocks", "row-normalised", "edges")
    batch_size = 4

    def __init__(self, most: int = 30):
        self.most = most

    def prepare(self, model):
        if model.graph.node_count > self.most or self.worker < 0:
            raise Unsupported("too many nodes")

    def flips_of(self, model, budget):
        """Each possible flip, with the nodes at which it counts, and whether it deletes."""
        if budget.perturb == "features":
            bits = model.graph.features.toarray()
            return [(flip, [flip[0]], bool(bits[flip])) for flip in np.ndindex(bits.shape)]
        topology = model.graph.topology
        edges = topology.pairs(topology.edges)
        return [(pair, list(pair), pair in edges) for pair in topology.pairs(topology.fragile)]

    def scores(self, model, flips):
        """From the blocks and the rules alone."""
        graph, bits = model.graph, model.graph.features.toarray().astype(float)
        operators = [operator.toarray() for operator in graph.operators]
        if graph.topology:
            arcs = np.zeros((graph.node_count, graph.node_count))
            for source, target in set(graph.topology.pairs(graph.topology.edges)) ^ set(flips):
                arcs[target, source] = 1
            arcs = arcs if graph.topology.directed else arcs + arcs.T
            for number, rule in enumerate(graph.topology.rules):
                matrix = arcs + np.diag(rule.loops)
                degree = np.maximum(matrix.sum(axis=1), 1)
                operators[number] = degree[:, None] ** -rule.target_power * matrix * degree**-rule.source_power
        else:
            for flip in flips:
                bits[flip] = 1 - bits[flip]
        outputs = {-1: bits / np.maximum(bits.sum(axis=1, keepdims=True), 1) if graph.row_normalised else bits}
        for index, block in enumerate(model.blocks):
            total = block.bias
            for term in block.terms:
                product = outputs[term.source] @ term.weight
                total = total + (product if term.operator is None else operators[term.operator] @ product)
            outputs[index] = np.maximum(total, 0) if block.relu else total
        return total

    def isolates(self, model, flips):
        edges = set(model.graph.topology.pairs(model.graph.topology.edges))
        return bool(set(np.ravel(list(edges))) - set(np.ravel(list(edges ^ set(flips)))))

    def check_other_views(self, instance):
        model, files = instance.model, instance.files()
        assert files.onnx.is_file() and files.vnnlib.is_file() and files.witness(np.zeros(files.inputs)) == []
        topology = model.graph.topology
        clean = torch.zeros(len(topology.fragile)) if topology else torch.tensor(model.graph.features.toarray()).float()
        np.testing.assert_allclose(gcnbench.to_torch(model)(clean), model.scores(), atol=1e-4)

    def one(self, instance):
        part = instance.cut()
        model, asked, budget = part.model, part.property, part.property.budget
        wanted = {"both": (True, False), "delete": (True,), "add": (False,)}[budget.flips]
        allowed = [(flip, nodes) for flip, nodes, deletes in self.flips_of(model, budget) if deletes in wanted]
        least = np.inf
        for size in range(budget.total + 1):
            for chosen in itertools.combinations(allowed, size):
                flips, nodes = [flip for flip, _ in chosen], [node for _, ends in chosen for node in ends]
                if budget.local is not None and nodes and np.bincount(nodes).max() > budget.local:
                    continue
                if budget.perturb == "edges" and not budget.isolate and self.isolates(model, flips):
                    continue
                scores = self.scores(model, flips)[asked.node]
                least = min(least, scores[asked.label] - scores[list(asked.rivals)].max())
                if least <= 0:
                    return Outcome(Verdict.SAT, witness=part.restore(flips))
        return Outcome(Verdict.UNSAT, bound=least - 1e-5)

    def verify_batch(self, instances):
        self.check_other_views(instances[0])
        return [self.one(instance) for instance in instances]
