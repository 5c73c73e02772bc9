"""Pickle one object of each kind with an earlier release, and what it does next, for ``test_stored.py``.

Run it with that release on ``PYTHONPATH``, and give the file to write.
"""

import copy
import sys

import torch
from torch import nn

import torch_enz as te


def train(run, steps):
    """The same batches on every call."""
    model, optimizer, term = run
    for x in torch.randn(steps, 32, 8, generator=torch.Generator().manual_seed(0)):
        outputs = model(x)
        optimizer.zero_grad()
        loss = (outputs - 3 * x).square().mean()
        (loss + term(outputs) if isinstance(term, te.TargetPenalty) else loss).backward()
        optimizer.step()
        if isinstance(term, te.TargetPenalty | te.Sparsifier):
            term.step()
    return outputs.detach()


def begun(make_term):
    model = nn.Linear(8, 8)
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    run = model, optimizer, make_term(model, optimizer)
    train(run, 100)
    return run


def objects():
    torch.manual_seed(0)
    A, b, x = te.analysis.make_problem(20, 30, 3, correlation=0, dynamic_range=0.5)
    entropy = te.UnnormalizedEntropyPenalty()
    penalties = [te.ENZPenalty(), te.RenyiPenalty(2, log=True), entropy, te.LogSumPenalty(), te.L1Penalty()]
    solvers = [te.ENZRecovery(), te.ENZRecovery(0.1), te.ReweightedShrinkage(entropy, 0.1), te.baselines.IHT(3)]
    solvers += [te.ReweightedLeastSquares(entropy, 0.1), te.baselines.ISTA(1), te.baselines.FISTA(1)]
    solvers += [te.baselines.IRL1(1)]
    target = begun(lambda model, optimizer: te.TargetPenalty(3, 400, alpha=1))
    return {
        "problem": (A, b, x),
        "penalties": [(penalty, penalty(x)) for penalty in penalties],
        "solvers": [(solver, solver(A, b)) for solver in solvers],
        "target": (target, copy.deepcopy(target[2].state_dict())),
        "sparsifier": begun(lambda model, optimizer: te.Sparsifier(model, 0.75, 200)),
    }


def attached_objects():
    """Those that follow their optimizer. The last has made its final choice."""
    torch.manual_seed(0)
    return [
        begun(lambda model, optimizer: te.Sparsifier(model, 0.75, 200, optimizer=optimizer)),
        begun(lambda model, optimizer: te.Proximal(model, optimizer, count=16, steps=200)),
        begun(lambda model, optimizer: te.Proximal(model, optimizer, count=2, steps=200, group="input")),
        begun(lambda model, optimizer: te.Proximal(model, optimizer, count=16, steps=100)),
    ]


if __name__ == "__main__":
    torch.save(attached_objects() if "attached" in sys.argv[1] else objects(), sys.argv[1])
