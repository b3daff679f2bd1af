"""The network as a torch module of its flips, through which an attack can take gradients."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from gcnbench.core.arrays import Array
from gcnbench.core.layers import MEAN_POOLING, SUM_POOLING
from gcnbench.core.model import Model
from gcnbench.core.topology import Topology
from gcnbench.threats.torch_module import TorchNetwork, Wire


def _scale(degree: Tensor, power: float) -> Tensor:
    if power == 0:
        return torch.ones_like(degree)
    return degree.clamp(min=1) ** -power * (degree > 0)


class EdgeNetwork(TorchNetwork):
    """From flips [..., fragile pairs], which need not be binary, to scores [..., targets, classes]."""

    def __init__(self, model: Model, topology: Topology, targets: Array | None) -> None:
        super().__init__(model, targets)
        arcs = np.concatenate([topology.arcs_of(topology.fragile), topology.fixed_arcs])
        loops = np.array([rule.loops for rule in topology.rules])
        self.register_buffer("ends", torch.from_numpy(np.stack(topology.ends(arcs))))
        self.register_buffer("deletable", torch.tensor(topology.deletable, dtype=torch.float32))
        self.register_buffer("loops", torch.tensor(loops, dtype=torch.float32))
        self.register_buffer("bits", torch.tensor(model.graph.features.toarray(), dtype=torch.float32))
        for index, nodes in self.nodes.items():
            self.register_buffer(f"nodes{index}", torch.from_numpy(nodes))
        self.powers = [(rule.target_power, rule.source_power) for rule in topology.rules]
        self.arcs_per_pair = 1 if topology.directed else 2
        self.fixed_arc_count = len(topology.fixed_arcs)

    def _mix_along(self, present: Tensor, index: int, wire: Wire, values: Tensor) -> Tensor:
        """`present` [..., arcs] says how far each arc is there."""
        if wire.operator is None or wire.operator in (SUM_POOLING, MEAN_POOLING):
            return self.mix(index, wire, values)
        rows = self.get_buffer(f"nodes{index}")
        sender, receiver = self.get_buffer("ends")
        loops = self.get_buffer("loops")[wire.operator]
        receiver_power, sender_power = self.powers[wire.operator]
        degree = loops.expand(*present.shape[:-1], -1).index_add(-1, receiver, present).unsqueeze(-1)
        # The source has rows for some nodes only. The others, which `rows` do not read, send zeros.
        zeros = values.new_zeros(*values.shape[:-2], len(loops), values.shape[-1])
        messages = _scale(degree, sender_power) * zeros.index_copy(-2, self.get_buffer(f"nodes{wire.source}"), values)
        into_rows = torch.isin(receiver, rows)
        along_arcs = present[..., into_rows, None] * messages[..., sender[into_rows], :]
        received = (loops[:, None] * messages).index_add(-2, receiver[into_rows], along_arcs)
        return (_scale(degree, receiver_power) * received)[..., rows, :]

    def forward(self, flips: Tensor, /) -> Tensor:
        deletable = self.get_buffer("deletable")
        pairs = deletable + flips * (1 - 2 * deletable)
        fixed = flips.new_ones(*flips.shape[:-1], self.fixed_arc_count)
        present = torch.cat([pairs] * self.arcs_per_pair + [fixed], -1)
        return self.scores(self.get_buffer("bits"), partial(self._mix_along, present))
