"""States that the first releases of ``EntropyThreshold`` and ``TargetPenalty`` wrote."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_enz as te

# Written by release eb46314, after 150 steps of the loop below.
STORED = {
    "gate.log_threshold": [-1.1803716, -1.1788656, -1.1303524, -1.1768301],
    "gate.unit": 0.8031677,
    "gate.spread": 0.9868384,
    "gate.level": 1.5057361,
    "gate.rate": [0.13276657, 0.129384, 0.12159475, 0.13055651],
    "target.unit": 0.002,
    "target.drive": -7.013999,
    "target.strength": -0.003913543,
    "target.first_count": 0.0625,
    "target.closing_count": 1.0522312,
    "target.side": 1.0,
    "target.crossings": 1.0,
    "target.urgency": 1.9896955,
    "target.steps_taken": 150,
    "target.sums": [60.0, 64.0, 0.0, 0.0],
}
THRESHOLDS = [0.6167616, 0.6176913, 0.6483962, 0.6189498]


def test_the_first_format_opens_whole_and_trains_on():
    state = {key: torch.tensor(value) for key, value in STORED.items()}
    model = nn.ModuleDict({"gate": te.EntropyThreshold(4), "target": te.TargetPenalty(1, 400)})
    model.load_state_dict(state)
    gate, target = model.values()
    assert state.keys() == STORED.keys()
    assert_close(gate.threshold, torch.tensor(THRESHOLDS))
    assert target.lam == state["target.strength"] and target.steps_taken == 150
    assert torch.equal(gate.rate, state["gate.rate"])

    optimizer, counts = torch.optim.Adam(model.parameters(), 0.01), []
    for _ in range(249):
        codes = gate(z := torch.randn(64, 4))
        optimizer.zero_grad()
        ((codes - z).square().mean() + target(codes)).backward()
        optimizer.step()
        target.step()
        counts.append(codes.count_nonzero() / 64)
    assert torch.stack(counts[:5]).mean() == pytest.approx(1, rel=0.2)
    assert torch.stack(counts[-100:]).mean() == pytest.approx(1, rel=0.05)
