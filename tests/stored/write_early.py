"""Pickle the modules of one of the first two releases, each with its input and its output, for ``test_stored.py``.

Run it with that release on ``PYTHONPATH``, and give the file to write.
"""

import sys

import torch
from torch import nn

import torch_enz as te
from torch_enz.interop.sklearn import ENZRegressor


def objects():
    torch.manual_seed(0)
    A, b, x = te.analysis.make_problem(20, 30, 3, correlation=0, dynamic_range=0.5)
    entropy = te.UnnormalizedEntropyPenalty()
    solvers = [te.ENZRecovery(0.1), te.ReweightedShrinkage(entropy, 0.1), te.ReweightedLeastSquares(entropy, 0.1)]
    solvers += [te.baselines.IHT(3), te.baselines.ISTA(1), te.baselines.FISTA(1), te.baselines.IRL1(1)]
    model = nn.Sequential(nn.ConvTranspose1d(3, 4, 2), nn.Linear(2, 5))
    calls = [(te.ModelPenalty(model, group=group), ()) for group in (None, "input", "output")]
    calls += [(module, (x.view(5, 6),)) for module in (entropy, te.ENZPenalty(), te.FiniteDifference())]
    calls += [(kind(30, [1, 2]), (x,)) for kind in (te.operators.SubsampledDCT, te.operators.SubsampledFourier)]
    estimator = ENZRegressor().fit(A.numpy(), b.numpy())
    found = {"problem": (A, b, x), "solvers": [(solver, solver(A, b)) for solver in solvers]}
    found["estimator"] = estimator, estimator.predict(A.numpy())
    if hasattr(te, "TargetPenalty"):
        gate, target = te.EntropyThreshold(30), te.TargetPenalty(3, 1000)
        optimizer = torch.optim.Adam(gate.parameters(), 0.03)
        for _ in range(40):
            batch = torch.randn(32, 30)
            optimizer.zero_grad()
            codes = gate(batch)
            ((codes - batch).square().mean() + target(codes)).backward()
            optimizer.step()
            target.step()
        found["run"] = gate, optimizer, target, target.strength.clone()
        calls += [(gate.eval(), (batch,)), (te.operators.Convolution(torch.rand(3, 3), (5, 6)), (x,))]
    return found | {"calls": [(module, inputs, module(*inputs).detach()) for module, inputs in calls]}


if __name__ == "__main__":
    torch.save(objects(), sys.argv[1])
