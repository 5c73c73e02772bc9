"""The cost of the penalties, forward and backward, and of importing the package."""

import math
import statistics
import subprocess
import sys

import torch
from common import header, peak_memory, race, row, run

import torch_enz as te


def textbook_enz(x):
    p = x.abs() / x.abs().sum()
    return torch.exp(-(p * torch.log(p + 1e-12)).sum())


def textbook_unnormalized(x):
    z = (x.abs() / x.detach().norm()).clamp(max=1)
    return (z - z * torch.log(z + 1e-12)).sum()


def textbook_renyi(x):
    return ((x.abs() / x.abs().sum() + 1e-12) ** 0.5).sum() ** 2


def hoyer_square(x):
    return x.abs().sum() ** 2 / x.square().sum()


PAIRS = {
    "ENZPenalty()": (te.ENZPenalty(), textbook_enz),
    "UnnormalizedEntropyPenalty()": (te.UnnormalizedEntropyPenalty(), textbook_unnormalized),
    "RenyiPenalty(2), against Hoyer-Square": (te.RenyiPenalty(2.0), hoyer_square),
    "RenyiPenalty(0.5)": (te.RenyiPenalty(0.5), textbook_renyi),
}


def compare(name, size, rounds, device):
    x = torch.randn(size, device=device, requires_grad=True)
    functions = dict(zip(("ours", "textbook", "l1"), (*PAIRS[name], lambda v: v.abs().sum())))
    return race({key: lambda f=f: torch.autograd.grad(f(x), x) for key, f in functions.items()}, rounds)


def one_pass(device, name, size):
    x = torch.randn(size, device=device, requires_grad=True)
    PAIRS[name][0](x[:1000].detach().requires_grad_()).backward()  # loads the kernels
    return lambda: PAIRS[name][0](x).backward()


def speed(args):
    size, rounds = (2**12, 1) if args.quick else (2**24, 15)
    header("penalty", "ms", "textbook / ours", "ours / L1", "extra memory / input", "at 1,000: ours / textbook")
    for name in list(PAIRS)[: 1 if args.quick else None]:
        large, small = compare(name, size, rounds, args.device), compare(name, 1000, 200 * rounds, args.device)
        memory = peak_memory(one_pass, args.device, name, size)[0] / (4 * size)
        ratios = (
            large["textbook"] / large["ours"],
            large["ours"] / large["l1"],
            memory,
            small["ours"] / small["textbook"],
        )
        row(name, f"{large['ours'] * 1e3:.0f}", *(f"{ratio:.2f}" for ratio in ratios))


def entropy_by_hand(z):
    logs = z.log_softmax(-1)
    return -(logs.exp() * logs).sum(-1)


# By hand in bfloat16 is the fastest rival there, though it is right to only two digits.
ENTROPIES = {
    "ours": lambda z: te.entropy(z, dim=-1, logits=True, base=math.e),
    "by hand": entropy_by_hand,
    "by hand, in float32": lambda z: entropy_by_hand(z.float()),
    "Categorical": lambda z: torch.distributions.Categorical(logits=z, validate_args=False).entropy(),
}


def entropy_pass(device, name, shape, dtype):
    z = torch.randn(shape, device=device, dtype=dtype).mul_(3).requires_grad_()
    ENTROPIES[name](z[:2].detach().requires_grad_()).sum().backward()  # loads the kernels
    return lambda: torch.autograd.grad(ENTROPIES[name](z).mean(), z)[0].shape


def logits(args):
    shape = (4, 1000) if args.quick else (512, 150_000)
    header("dtype", "method", "ms", "ours / this", "extra memory / logits")
    for dtype in (torch.float32, torch.bfloat16)[: 1 if args.quick else None]:
        names = [name for name in ENTROPIES if dtype != torch.float32 or "float32" not in name]
        seconds = race({name: entropy_pass(args.device, name, shape, dtype) for name in names}, 1 if args.quick else 5)
        for name in names[: 1 if args.quick else None]:
            memory = peak_memory(entropy_pass, args.device, name, shape, dtype)[0] / (dtype.itemsize * math.prod(shape))
            row(dtype, name, f"{seconds[name] * 1e3:.0f}", f"{seconds['ours'] / seconds[name]:.2f}", f"{memory:.2f}")


def measures(args):
    x = torch.randn(2**12 if args.quick else 2**24, device=args.device, requires_grad=True)
    functions = {"entropy": te.entropy, "enz": te.enz, "ENZPenalty": te.ENZPenalty()}
    seconds = race({name: lambda f=f: torch.autograd.grad(f(x), x) for name, f in functions.items()}, 15)
    header("measure", "time / ENZPenalty's")
    for name in ("entropy", "enz"):
        row(name, f"{seconds[name] / seconds['ENZPenalty']:.2f}")


def import_time(args):
    code = "from time import perf_counter as now; a = now(); import torch; b = now(); import torch_enz"
    code += "; print((now() - b) / (b - a))"
    fractions = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(1 if args.quick else 7)]
    print(f"import torch_enz adds {statistics.median(fractions):.1%} to import torch")


if __name__ == "__main__":
    run(__doc__, {"speed": speed, "logits": logits, "measures": measures, "import": import_time})
