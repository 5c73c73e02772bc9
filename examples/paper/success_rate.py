"""Section 6.1: the fraction of signals recovered to 5%. IHT knows k; ISTA and IRL1 get a λ tuned on other problems."""

import warnings

import torch
from common import panels, parser, save
from tqdm import tqdm

import torch_enz as te
from torch_enz.baselines import IHT, IRL1, ISTA

args = parser(__doc__).parse_args()
warnings.simplefilter("ignore", te.RecoveryWarning)  # failures are what is being counted
noises, sizes, trials = ([0.02], [4, 8], 1) if args.quick else ([0.01, 0.02, 0.03], range(8, 29, 4), 100)
budget = 50 if args.quick else 3000


def draw(k, noise, count, seed):
    return te.analysis.make_problem(k=k, noise=noise, batch=count, seed=seed + k, dtype=torch.float32)


def errors(solve, A, b, x):
    return (solve(A, b).x - x).norm(dim=1) / x.norm(dim=1)


def tuned(solver, noise):
    def with_fraction(fraction):
        return lambda A, b: solver(fraction * b.norm(dim=1), max_iter=budget, tol=1e-5)(A, b)

    problems = [torch.cat(parts) for parts in zip(*(draw(k, noise, min(trials, 12), 0) for k in (8, 12, 16)))]
    candidates = [with_fraction(noise * factor) for factor in (0.25, 0.5, 1, 2, 4, 8, 16)]
    return min(candidates, key=lambda solve: errors(solve, *problems).log().mean())


figure, axes = panels(1, len(noises), sharey=True, squeeze=False)
for ax, noise in zip(axes.flat, noises):
    solvers = {
        "recover": te.recover,
        "ENZRecovery": te.ENZRecovery(),
        "Algorithm 1": lambda A, b: te.ENZRecovery(0.005 * b.square().sum(1) / b.shape[1] ** 0.5)(A, b),
        "IRL1": tuned(IRL1, noise),
        "ISTA": tuned(ISTA, noise),
    }
    rates = {}
    for k in tqdm(sizes, desc=f"η = {noise}"):
        problems = draw(k, noise, trials, 9000)
        for name, solve in (solvers | {"IHT": IHT(k)}).items():
            rates.setdefault(name, []).append((errors(solve, *problems) <= 0.05).float().mean().item())
    for name, values in rates.items():
        ax.plot(sizes, values, "o-", label=name)
        print(
            f"η = {noise} {name:12}", *(f"{v:.2f}" for v in values), f"mean {sum(values) / len(values):.2f}", flush=True
        )
    ax.set(title=f"η = {noise}", xlabel="nonzeros, k", xticks=sizes)
axes[0, 0].set_ylabel(f"success in {trials} trials")
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right")
save(figure, args.output)
