"""A paper's comparison: a solver and a penalty of your own, convergence curves, and a phase transition."""

import argparse
import warnings

import matplotlib.pyplot as plt
import torch

import torch_enz as te
from torch_enz.baselines import FISTA, ISTA, OMP, BasisPursuit


class ADMM(te.Solver):
    needs_matrix = True
    rho = 0.3  # the columns have norm 1, so one value suits any units

    def start(self, problem, x):
        A = problem.A.form_matrix(problem.b).expand(len(x), -1, -1)
        return x, torch.zeros_like(x), torch.linalg.inv(A.mH @ A + self.rho * torch.eye(x.shape[1], device=x.device))

    def step(self, problem, state):
        x, dual, inverse = state
        ridge = (inverse @ (problem.A.adjoint(problem.b) + self.rho * (x - dual))[..., None])[..., 0]
        x = problem.prox(ridge + dual, 1 / self.rho)
        return x, dual + ridge - x, inverse


class Arctangent(te.SeparablePenalty):
    def cost(self, z):
        return z.atan()

    def cost_slope(self, z):
        return 1 / (1 + z * z)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=50, help="for each number of nonzeros")
parser.add_argument("--sizes", nargs="+", type=int, default=range(4, 27, 2), help="the numbers of nonzeros")
parser.add_argument("-o", "--output", default="compare_solvers.png")
args = parser.parse_args()
warnings.simplefilter("ignore", te.RecoveryWarning)  # failures are what is being counted
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")

A, b, _ = te.analysis.make_problem(40, 100, 8, correlation=0, dynamic_range=1)
histories = {solver.__name__: solver(5.0, tol=1e-10, check_every=1)(A, b).history for solver in (ISTA, FISTA, ADMM)}
lowest = min(history[-1].objective for history in histories.values())
for name, history in histories.items():
    left.semilogy([step.iteration for step in history], [step.objective / lowest - 1 for step in history], label=name)
left.set(title="The Lasso", xlabel="step", ylabel="relative gap of the objective", xlim=(0, 200), ylim=(1e-10, 10))

rates = {}
for k in args.sizes:
    A, b, x = te.analysis.make_problem(40, 100, k, noise=0, correlation=0, dynamic_range=1, batch=args.trials, seed=k)
    own = te.ReweightedLeastSquares(Arctangent(0.5), 1e-4)
    solvers = {
        "basis pursuit": BasisPursuit(),
        "OMP, told k": OMP(k),
        "arctangent": own,
        "ENZRecovery": te.ENZRecovery(),
    }
    for name, solve in solvers.items():
        rates.setdefault(name, []).append(((solve(A, b).x - x).norm(dim=1) < 1e-3 * x.norm(dim=1)).float().mean())
for name, values in rates.items():
    right.plot(args.sizes, values, "o-", label=name)
    print(f"{name}: {sum(values) / len(values):.2f} recovered")
right.set(title="40 × 100, without noise", xlabel="nonzeros, k", ylabel="fraction recovered", xticks=args.sizes)
left.legend()
right.legend()
figure.savefig(args.output, dpi=90)
