"""Section 4: the bounds, and the distances that pairs of signals with equal measurements really have."""

import torch
from common import panels, parser, save
from tqdm import trange

import torch_enz as te

args = parser(__doc__).parse_args()
torch.manual_seed(0)
n, k = 15, 2
null = torch.randn(n, dtype=torch.float64).sign()
A = torch.linalg.svd(null[None]).Vh[1:]  # 14 × 15, whose null space is spanned by `null`
delta = te.analysis.isometry_constant(A, 2 * k)

tails, distances = [], []
for _ in trange(20 if args.quick else 300):
    x = 0.05 * torch.rand(1) * torch.randn(n, dtype=torch.float64)
    x[torch.randperm(n)[:k]] = 1
    pair = torch.stack([x, x + 0.1 * torch.rand(1) * null])
    tails.append(float(te.analysis.tail_energy(pair, k).sum()))
    distances.append(float((pair[0] - pair[1])[pair.abs().topk(k).indices.unique()].norm()))

figure, ax = panels(1, 1, 6, 4)
ax.plot(tails, distances, "k.", markersize=3, label="random pairs, on the union of supports")
te.plots.plot_stability(delta, ax, n=n, k=k, tails=[0, max(tails)])
save(figure, args.output)
