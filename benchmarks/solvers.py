"""`ENZRecovery`, with and without a λ, beside `recover`. No seed here set a default."""

import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import torch
from common import header, peak_memory, row, run, timed
from drawn_problems import HELD_OUT, draw_sparse
from recovery import SEED, ensemble, error, errors_of

import torch_enz as te
from torch_enz.analysis import make_problem

EXACT = 1e-6  # smaller errors count as this, so that rounding does not decide a ratio


def algorithm_1(A, b):
    """With the λ that suits the paper's ensemble."""
    return te.ENZRecovery(0.005 * (b**2).sum(-1) / b.shape[-1] ** 0.5)(A, b)


def geometric_mean(ratios):
    return f"{np.exp(np.log(ratios).mean()):.2f}"


def choice(args):
    groups = defaultdict(list)
    solvers = te.ENZRecovery(), algorithm_1, partial(te.recover, kind="sparse")
    for index in range(11 if args.quick else 330):
        drawn = draw_sparse(index, SEED, largest=100 if args.quick else None)
        A, b, x, _ = drawn.problem
        results = [solve(A, b) for solve in solvers]
        errors = [max(error(result.x.numpy(), x), EXACT) for result in results]
        held_out = drawn.operator in [operator.__name__ for operator in HELD_OUT]
        for group in ("all", "held-out" if held_out else "tuning", drawn.operator, f"noise {drawn.noise}"):
            groups[group].append((*errors, not results[0].converged))
    header("", "problems", "ours / recover", "over 2", "λ given / recover", "over 1 (unflagged)", "under 0.2 (flagged)")
    for name, outcomes in groups.items():
        ours, given, best, flagged = np.array(outcomes).T
        wrong = f"{(ours > 1).sum()} ({(1 - flagged)[ours > 1].sum():.0f})"
        right = f"{(ours < 0.2).sum()} ({flagged[ours < 0.2].sum():.0f})"
        row(
            name,
            len(ours),
            geometric_mean(ours / best),
            (ours > 2 * best).sum(),
            geometric_mean(given / best),
            wrong,
            right,
        )


def paper(args):
    problem = ensemble(1 if args.quick else 50)
    some = [part[::10] for part in problem]
    header("", "success", "ms a problem in a batch", "alone")
    report("λ given", algorithm_1, problem, some, args.device)
    report("λ chosen", te.ENZRecovery(), problem, some, args.device)
    exact = errors_of(te.ENZRecovery(), ensemble(1 if args.quick else 50, (4, 8, 12, 16), noise=0), args.device)
    print(f"\nNoiseless, k = 4 to 16: largest error {exact.max():.0e}")


def report(name, solve, problem, some, device):
    errors, together = timed(partial(errors_of, solve, problem, device))
    alone = timed(lambda: [errors_of(solve, one, device) for one in zip(*some)])[1]
    row(
        name,
        f"{(errors <= 0.05).mean():.3f}",
        f"{1e3 * together / len(errors):.0f}",
        f"{1e3 * alone / len(some[0]):.0f}",
    )


def many(device, count):
    A, b, _ = (part.to(device) for part in make_problem(32, 128, 6, batch=count, seed=SEED))
    te.ENZRecovery()(A[0], b[0])  # loads the code, unmeasured
    return lambda: len(te.ENZRecovery()(A, b).x)


def memory(args):
    header("problems of 32 × 128", "MiB")
    for count in [4] if args.quick else [128, 512, 8192]:
        row(count, f"{peak_memory(many, args.device, count)[0] / 2**20:.0f}")


def batches(args):
    """How far the answers in a batch are from those to the same problems alone, over the norm of the true x."""
    header("", "k", "median", "over 0.01", "largest")
    for k in (12, 24):
        A, b, x = make_problem(k=k, batch=2 if args.quick else 40, seed=SEED)
        for name, solve in {"λ given": algorithm_1, "λ chosen": te.ENZRecovery(), "recover": te.recover}.items():
            alone = torch.stack([solve(*one).x for one in zip(A, b)])
            gaps = ((solve(A.to(args.device), b.to(args.device)).x.cpu() - alone).norm(dim=1) / x.norm(dim=1)).numpy()
            row(name, k, f"{np.median(gaps):.0e}", f"{(gaps > 0.01).mean():.0%}", f"{gaps.max():.1g}")


warnings.simplefilter("ignore")  # the tables count the flags
if __name__ == "__main__":
    run(__doc__, {"choice": choice, "paper": paper, "memory": memory, "batches": batches})
