"""`recover` and `ENZRecovery` beside abess, skglm, scikit-learn and SPGL1. No seed here was used to set a default."""

import math
import warnings
from functools import partial

import numpy as np
import scipy.fft
import torch
from common import header, peak_memory, race, row, run, timed
from real_problems import patches
from scipy.sparse.linalg import LinearOperator
from sklearn.decomposition import sparse_encode
from sklearn.linear_model import LassoCV, OrthogonalMatchingPursuitCV, lasso_path, orthogonal_mp

import torch_enz as te
from torch_enz.analysis import make_problem

SEED = 5000
SIZES = range(8, 29, 4)


def error(found, x):
    return np.linalg.norm(found - x, axis=-1) / np.linalg.norm(x, axis=-1)


def abess(A, b, x, criterion="ebic", most=None):
    """Its default limit on the support, 7 at this size, would lose unfairly."""
    from abess import LinearRegression

    sizes = range((most or min(A.shape[1], int(0.45 * len(A)))) + 1)
    return LinearRegression(fit_intercept=False, support_size=sizes, ic_type=criterion, thread=0).fit(A, b).coef_


def mcp_in_hindsight(A, b, x):
    from skglm import MCPRegression

    norms = np.linalg.norm(A, axis=0) / math.sqrt(len(A))
    lams = np.abs((A / norms).T @ b).max() / len(A) * np.geomspace(1, 1e-3, 30)
    path = MCPRegression(fit_intercept=False).path(A / norms, b, lams)[1].T / norms
    return path[error(path, x).argmin()]


def lasso_in_hindsight(A, b, x):
    path = lasso_path(A, b, eps=1e-4)[1].T
    return path[error(path, x).argmin()]


def spgl1(A, b, x):
    from spgl1 import spg_bpdn

    return spg_bpdn(A, b, np.linalg.norm(b - A @ x))[0]


SELF_TUNING = {
    "abess, EBIC": abess,
    "abess, GIC": lambda A, b, x: abess(A, b, x, "gic"),
    "OMP-CV": lambda A, b, x: (
        OrthogonalMatchingPursuitCV(fit_intercept=False, max_iter=min(A.shape[1], len(A) // 2)).fit(A, b).coef_
    ),
    "LassoCV": lambda A, b, x: LassoCV(fit_intercept=False).fit(A, b).coef_,
}
INFORMED = {
    "MCP, best λ in hindsight": mcp_in_hindsight,
    "Lasso, best λ in hindsight": lasso_in_hindsight,
    "SPGL1, given the noise": spgl1,
}


def joined(problems):
    return [torch.cat(parts) for parts in zip(*problems)]


def ensemble(trials, sizes=SIZES, **options):
    return joined(make_problem(k=k, batch=trials, seed=SEED + k, **options) for k in sizes)


def errors_of(solver, problem, device, *more):
    A, b, x = problem
    return error(solver(A.to(device), b.to(device), *more).x.cpu().numpy(), x.numpy())


def peer_errors(peer, problem):
    A, b, x = (part.numpy() for part in problem)
    return error(np.stack([peer(*one) for one in zip(A, b, x)]), x)


def paper(args):
    problem = A, b, x = ensemble(1 if args.quick else 50)
    noise = (b - (A @ x[..., None])[..., 0]).norm(dim=1)
    header("success", *(f"k = {k}" for k in SIZES), "mean")

    def report(name, errors):
        row(
            name,
            *(f"{rate:.2f}" for rate in (errors.reshape(len(SIZES), -1) <= 0.05).mean(1)),
            f"{(errors <= 0.05).mean():.3f}",
        )

    report("recover", errors_of(te.recover, problem, args.device))
    report("recover, given the noise", errors_of(te.recover, problem, args.device, noise))
    for name, peer in (SELF_TUNING | INFORMED).items():
        report(name, peer_errors(peer, problem))


def remeasured(A, x, generator):
    clean = (A @ x[..., None])[..., 0]
    noise = torch.randn(clean.shape, generator=generator, dtype=A.dtype)
    return A, clean + 0.02 * noise * (clean.norm(dim=1) / noise.norm(dim=1))[:, None], x


def families(trials):
    generator = torch.Generator().manual_seed(SEED)
    A, _, x = ensemble(trials, (6, 10, 14), correlation=0)
    lags = torch.arange(512.0, dtype=A.dtype)
    banded = A @ torch.linalg.cholesky(0.9 ** (lags[:, None] - lags).abs()).T
    cosines = torch.cos(2 * math.pi / 10 * torch.rand(len(A), 64, 1, generator=generator) * (lags + 1))
    spaced = torch.zeros_like(x)  # spikes at least 20 apart, as is usual for this matrix
    for target, source in zip(spaced, x):
        values = source[source != 0]
        slots = torch.randperm(512 - 19 * len(values), generator=generator)[: len(values)].sort().values
        target[slots + 19 * torch.arange(len(values))] = values
    draws = torch.randn(x.shape, generator=generator)
    power_law = draws.sign() * (draws.abs().argsort(1) + 1.0) ** -torch.linspace(1, 2, len(x), dtype=A.dtype)[:, None]
    return {
        "all columns correlated 0.8": ensemble(trials, (6, 10, 14), correlation=0.8),
        "neighbouring columns correlated 0.9": remeasured(banded, x, generator),
        "DCT oversampled 10 times": remeasured(cosines, spaced, generator),
        "±1 amplitudes": ensemble(trials, (6, 10, 14), dynamic_range=0),
        "compressible, power law": remeasured(A, power_law, generator),
        "10% noise": ensemble(trials, (8, 14, 20), noise=0.1),
        "tall, 200 × 100, 5% noise": ensemble(trials, (10, 30, 60), m=200, n=100, noise=0.05),
    }


def other_families(args):
    header("geometric mean error (success)", "recover", *SELF_TUNING)
    for name, problem in families(1 if args.quick else 20).items():
        errors = errors_of(te.recover, problem, args.device), *(peer_errors(p, problem) for p in SELF_TUNING.values())
        row(name, *(f"{np.exp(np.log(e).mean()):.4f} ({(e <= 0.05).mean():.2f})" for e in errors))
    exact = errors_of(te.recover, ensemble(50, (4, 8, 12), noise=0), args.device)
    print(f"\nNoiseless, k = 4, 8 and 12: largest error {exact.max():.0e}")


def speed(args):
    problem = ensemble(1 if args.quick else 20)
    few = [part[:: 1 if args.quick else 2].to(args.device) for part in problem]
    solvers = {
        "recover, in a batch": (lambda: errors_of(te.recover, problem, args.device), len(problem[0])),
        "abess": (lambda: peer_errors(abess, problem), len(problem[0])),
        "recover, alone": (lambda: [te.recover(A, b) for A, b, _ in zip(*few)], len(few[0])),
    }
    seconds = race({name: solve for name, (solve, _) in solvers.items()}, 1 if args.quick else 3)
    header("64 × 512", "ms a problem")
    for name, (_, count) in solvers.items():
        row(name, f"{seconds[name] / count * 1e3:.1f}")
    size = 1 if args.quick else 10
    large = make_problem(64 * size, 512 * size, 20 * size, batch=2, seed=SEED)
    print()
    header(f"{64 * size} × {512 * size}, k = {20 * size}", "s a problem", "error")
    for name, solve in {
        "recover": lambda: errors_of(te.recover, large, args.device),
        "recover, matrix-free": lambda: errors_of(
            lambda A, b: te.recover(A, b, engine="matrix-free"), large, args.device
        ),
        "ENZRecovery": lambda: errors_of(te.ENZRecovery(), large, args.device),
        "abess": lambda: peer_errors(lambda *p: abess(*p, most=20 * size), large),
    }.items():
        errors, taken = timed(solve)
        row(name, f"{taken / 2:.2f}", f"{errors.mean():.4f}")


def coding(args):
    """Patches without their means, on cosines that are oversampled twice along each side."""
    rng, count = np.random.default_rng(SEED), 50 if args.quick else 5000
    cosines = np.cos(np.outer(np.arange(8) + 0.5, np.arange(16)) * np.pi / 16)
    cosines[:, 1:] -= cosines[:, 1:].mean(0)
    D = np.kron(cosines, cosines) / np.linalg.norm(np.kron(cosines, cosines), axis=0)
    clean = np.reshape([patches(name, 8, count, rng) for name in ("astronaut", "coffee")], (-1, 64))
    clean -= clean.mean(1, keepdims=True)
    header("σ / 255", "", "s", "error", "nonzeros")
    for sigma in (5, 10, 25):
        B, bound = clean + sigma / 255 * rng.standard_normal(clean.shape), 1.15 * 8 * sigma / 255
        for name, encode in {
            "recover": lambda B=B: te.recover(D, B, kind="sparse").x.numpy(),
            "OMP, 5 nonzeros": partial(sparse_encode, B, D.T, algorithm="omp", n_nonzero_coefs=5),
            "OMP, 10 nonzeros": partial(sparse_encode, B, D.T, algorithm="omp", n_nonzero_coefs=10),
            "recover, given the noise": lambda B=B, bound=bound: te.recover(D, B, bound, kind="sparse").x.numpy(),
            "OMP, given the noise": lambda B=B, bound=bound: orthogonal_mp(D, B.T, tol=bound**2, precompute=True).T,
        }.items():
            codes, seconds = timed(encode)
            found = error((codes @ D.T).ravel(), clean.ravel())
            row(sigma, name, f"{seconds:.2f}", f"{found:.3f}", f"{np.count_nonzero(codes) / len(B):.1f}")


def many_signals(args):
    """8 of 256 Gaussian atoms in each signal, with 3% noise. Only the baselines are told that number."""
    import spams

    rng, count = np.random.default_rng(SEED), 100 if args.quick else 10_000
    D = rng.standard_normal((64, 256))
    D /= np.linalg.norm(D, axis=0)
    x = rng.standard_normal((count, 256)) * (rng.random((count, 256)).argsort(1) < 8)
    B = x @ D.T + 0.03 * (8 / 64) ** 0.5 * rng.standard_normal((count, 64))
    on_device = [torch.from_numpy(part).to(args.device) for part in (D, B)]
    coders = {
        "scikit-learn's OMP": lambda: orthogonal_mp(D, B.T, n_nonzero_coefs=8, precompute=True).T,
        "recover": lambda: te.recover(*on_device, kind="sparse").x.cpu().numpy(),
        "baselines.OMP": lambda: te.baselines.OMP(8, history=False)(*on_device).x.cpu().numpy(),
        "SPAMS": lambda: spams.omp(B.T, np.asfortranarray(D), L=8, numThreads=args.threads).T.toarray(),
    }
    seconds = race(coders, 1 if args.quick else 5)
    header(f"{count:,} signals", "s", "over scikit-learn's", "error")
    for name, encode in coders.items():
        ratio = seconds[name] / seconds["scikit-learn's OMP"]
        row(name, f"{seconds[name]:.2f}", f"{ratio:.2f}", f"{error(encode().ravel(), x.ravel()):.4f}")


def joint_sides(device, count):
    generator = torch.Generator().manual_seed(SEED)
    A, x, noise = (
        torch.randn(size, generator=generator).double() for size in ((100, 1000), (count, 1000), (count, 100))
    )
    x[:, 20:] = 0
    b = (x @ A.T + 0.2 * noise).to(device)
    te.recover(A.to(device), b[:2], joint=True)  # loads the code, unmeasured
    return lambda: float(error(te.recover(A.to(device), b, joint=True).x.cpu().numpy().ravel(), x.numpy().ravel()))


def joint_memory(args):
    count = 10 if args.quick else 1000
    memory, seconds, found = peak_memory(joint_sides, args.device, count)
    print(f"{count:,} right-hand sides at 100 × 1,000: {memory / 2**20:.0f} MiB, {seconds:.1f} s, error {found:.4f}")


def spike_train(device, n, draw=0):
    """Spikes about 60 apart under a Gaussian of width 5, with noise of 0.01."""
    rng, x, places = np.random.default_rng(SEED + draw), np.zeros(n), np.arange(40, n - 40, 60)
    x[places + rng.integers(-10, 11, len(places))] = 1 + rng.random(len(places))
    A = te.operators.Convolution(np.exp(-((np.arange(-30, 31) / 5) ** 2) / 2), n, boundary="zero")
    b = torch.from_numpy(A @ x + 0.01 * rng.standard_normal(n)).to(device)
    return lambda: float(error(te.recover(A, b).x.cpu().numpy(), x))


def deconvolution(args):
    header("n", "s a problem", "largest error in 3 problems")
    for n in [200] if args.quick else [640, 660, 4096, 20_000]:
        errors, seconds = zip(*(timed(spike_train(args.device, n, draw)) for draw in range(3)))
        row(n, f"{np.mean(seconds):.1f}", f"{max(errors):.4f}")


def compressible_dct(device, n):
    rng = np.random.default_rng(SEED)
    A, x = te.operators.SubsampledDCT(n, rng.permutation(n)[: n // 4]), rng.permutation(np.arange(1.0, n + 1) ** -0.8)
    b = A(x * (signs := rng.choice([-1, 1], n))).to(device)
    te.recover(te.operators.SubsampledDCT(64, range(32)), b[:32], engine="matrix-free")  # loads the code, unmeasured

    def solve():
        result = te.recover(A, b)
        return result.kind, float(error(result.x.cpu().numpy(), x * signs))

    return solve


def shrunk_memory(args):
    for n in [2**10] if args.quick else [2**14, 10 * 2**14]:
        memory, seconds, (kind, found) = peak_memory(compressible_dct, args.device, n)
        print(f"n = {n:,}: {memory / 2**20:.0f} MiB, {seconds:.1f} s, {kind}, error {found:.4f}")


def partial_dct(n, draw=0):
    rng, m = np.random.default_rng(SEED + draw), n // 8
    rows, x = np.sort(rng.choice(n, m, replace=False)), np.zeros(n)
    x[rng.choice(n, m // 5, replace=False)] = rng.standard_normal(m // 5)
    clean, noise = scipy.fft.dct(x, norm="ortho")[rows], rng.standard_normal(m)
    return rows, clean + 0.01 * noise * np.linalg.norm(clean) / np.linalg.norm(noise), x


def recover_dct(device, n, draw=0):
    rows, b, x = partial_dct(n, draw)
    A, b = te.operators.SubsampledDCT(n, rows), torch.from_numpy(b).to(device)
    te.recover(te.operators.SubsampledDCT(64, range(32)), b[:32], engine="matrix-free", noise_norm=b[:32].norm() * 0.9)
    return lambda: float(error(te.recover(A, b).x.cpu().numpy(), x))


def spgl1_dct(device, n, draw):
    rows, b, x = partial_dct(n, draw)

    def adjoint(y):
        spectrum = np.zeros(n)
        spectrum[rows] = y
        return scipy.fft.idct(spectrum, norm="ortho")

    A = LinearOperator((len(b), n), lambda v: scipy.fft.dct(v, norm="ortho")[rows], adjoint)
    return lambda: error(spgl1(A, b, x), x)


def matrix_free(args):
    n, draws = 2**11 if args.quick else 2**16, range(5)
    peers = {"recover": recover_dct, "SPGL1, given the noise": spgl1_dct}
    header(f"partial DCT, n = {n:,}", "s a problem", "error")
    for name, prepare in peers.items():
        errors, seconds = zip(*(timed(prepare(args.device, n, draw)) for draw in draws))
        row(name, f"{np.mean(seconds):.2f}", f"{np.mean(errors):.4f}")
    for size in (n, 10 * n):
        memory, seconds, found = peak_memory(recover_dct, args.device, size)
        print(f"\nn = {size:,}: {memory / 2**20:.0f} MiB, {seconds:.1f} s, error {found:.4f}")


def engines(args):
    """Sparse and compressible x, on Gaussian rows and under a kernel, at the sizes where the engines trade places."""
    generator, names = torch.Generator().manual_seed(SEED), ("auto", "dense", "matrix-free")
    header("s (error)", *names, "auto / the fastest that is as accurate")
    for m, n in [(64, 256)] if args.quick else [(64, 256), (250, 500), (400, 1200), (800, 800)]:
        A, _, sparse = make_problem(m, n, m // 10, correlation=0, dynamic_range=1, batch=1, seed=SEED)
        if m == n:
            A = torch.exp(-((torch.arange(n)[:, None] - torch.arange(n)).to(A.dtype) ** 2) / 2)[None]
        compressible = (torch.randperm(n, generator=generator)[None] + 1).to(A.dtype) ** -1
        for kind, x in {"sparse": sparse, "compressible": compressible}.items():
            problem, errors = remeasured(A, x, generator), {}

            def solve(engine, problem=problem, errors=errors):
                errors[engine] = errors_of(partial(te.recover, engine=engine), problem, args.device)[0]

            seconds = race({name: partial(solve, name) for name in names}, 1)
            fastest = min(seconds[name] for name in names[1:] if errors[name] <= 1.1 * errors["auto"])
            cells = (f"{seconds[name]:.2f} ({errors[name]:.3f})" for name in names)
            row(f"{m} × {n}, {kind}", *cells, f"{seconds['auto'] / fastest:.1f}")


def many_sides(device, count):
    A, x = make_problem(seed=SEED).A, make_problem(m=1, k=12, batch=count, seed=SEED).x
    _, b, _ = remeasured(A, x, torch.Generator().manual_seed(SEED))
    return lambda: float((errors_of(te.recover, (A, b, x), device) <= 0.05).mean())


def large_batch(args):
    count = 10 if args.quick else 10_000
    memory, seconds, success = peak_memory(many_sides, args.device, count)
    print(f"{count:,} right-hand sides, k = 12: {memory / 2**20:.0f} MiB, {seconds:.0f} s, success {success:.3f}")


def trust(args):
    generator, count = torch.Generator().manual_seed(SEED), 2 if args.quick else 200
    A, b, _ = make_problem(batch=count, seed=SEED)
    noise, dense = (torch.randn(count, size, generator=generator, dtype=A.dtype) for size in (64, 512))
    header("data", "fraction not trusted")
    for name, sides in {"pure noise": noise, "dense x": remeasured(A, dense, generator)[1], "k = 16": b}.items():
        row(name, f"{1 - te.recover(A.to(args.device), sides.to(args.device)).converged.float().mean():.3f}")


warnings.simplefilter("ignore")  # hard problems make every solver warn; the errors say more
if __name__ == "__main__":
    parts = {"paper": paper, "families": other_families, "speed": speed, "dct": matrix_free}
    parts |= {"coding": coding, "deconvolution": deconvolution, "memory": shrunk_memory}
    parts |= {"signals": many_signals, "joint": joint_memory}
    run(__doc__, parts | {"engines": engines, "batch": large_batch, "trust": trust})
