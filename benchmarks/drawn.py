"""`recover`, not told the noise, on drawn problems, beside SPGL1 with the true noise, LassoCV, RidgeCV and NNLS."""

import json
import logging
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from common import header, row, run
from drawn_baselines import baseline_errors
from drawn_problems import HELD_OUT, TUNING, draw, draw_task

import torch_enz as te

SEED, COUNT, TASK_COUNT = 9001, 300, 60
SIZES = {"n up to 200": 200, "n of 400": 640, "n of 676 to 4,900": np.inf}


def best_baseline(drawn, key, path):
    """The baselines take most of the time, so their errors can be kept in a file."""
    known = json.loads(path.read_text()) if path and path.exists() else {}
    if key not in known:
        known[key] = baseline_errors(drawn.problem)
        if path:
            path.write_text(json.dumps(known))
    return min(known[key].values())


def outcome(drawn, key, args):
    """Our error, that of the best baseline, and the one that we expect."""
    A, b, _, nonnegative = problem = drawn.problem
    result = te.recover(A, b, nonnegative=nonnegative)
    best = best_baseline(drawn, f"{key} {A.shape}", args.baselines)
    return problem.error(result.x.numpy()), best, float(result.expected_error)


def compare(args):
    groups = defaultdict(list)
    for index in range(10 if args.quick else COUNT):
        drawn = draw(index, args.seed, largest=100 if args.quick else None)
        figures = outcome(drawn, f"{args.seed} {index}", args)
        half = "tuning operators" if drawn.operator in [kind.__name__ for kind in TUNING] else "held-out operators"
        size = next(name for name, most in SIZES.items() if drawn.problem.A.shape[1] <= most)
        for group in ("all", half, size, drawn.operator, drawn.signal, f"noise {drawn.noise}"):
            groups[group].append(figures)
    tabulate(groups)


def tasks(args):
    groups = defaultdict(list)
    for index in range(1 if args.quick else TASK_COUNT):
        drawn = draw_task(index, args.seed)
        groups[drawn.operator].append(outcome(drawn, f"task {args.seed} {index}", args))
    tabulate(groups)


def tabulate(groups):
    header(
        "",
        "problems",
        "ours / best baseline",
        "over 1.25",
        "over 2",
        "worst",
        "within 3× of expected",
        "unflagged over 0.5",
    )
    first = ["all", "tuning operators", "held-out operators", *SIZES, *(kind.__name__ for kind in TUNING + HELD_OUT)]
    for name in [name for name in first if name in groups] + sorted(groups.keys() - first):
        errors, best, expected = np.array(groups[name]).T
        ratios, calibrated = errors / best, abs(np.log(errors / expected)) < np.log(3)
        counts = len(ratios), f"{np.exp(np.log(ratios).mean()):.2f}", (ratios > 1.25).sum(), (ratios > 2).sum()
        row(
            name,
            *counts,
            f"{ratios.max():.1f}",
            f"{calibrated.mean():.0%}",
            ((errors > 0.5) & (expected < 1 / 3)).sum(),
        )


def add_arguments(parser):
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument(
        "--baselines", type=Path, help="a JSON file in which to keep the baselines' errors between runs"
    )


if __name__ == "__main__":
    warnings.simplefilter(
        "ignore"
    )  # the table counts our flags, and the baselines' warnings say less than their errors
    logging.disable(logging.WARNING)
    run(__doc__, {"compare": compare, "tasks": tasks}, add_arguments)
