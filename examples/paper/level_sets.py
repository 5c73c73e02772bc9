"""Section 3.1: six sets in three dimensions, cut off at a box."""

import torch
from common import panels, parser, save
from skimage.measure import marching_cubes
from tqdm import tqdm

import torch_enz as te

args = parser(__doc__).parse_args()
reach, points = 2.2, 21 if args.quick else 121
axis = torch.linspace(-1, 1, points, dtype=torch.float64).round(decimals=12) * reach
x = torch.stack(torch.meshgrid(axis, axis, axis, indexing="ij"), -1)
# A set without volume, the three axes, shows as thin as the grid allows.
sets = {
    "‖x‖₀ ≤ 1": te.enz(x, 0, dim=-1) - 1.5,
    "‖x‖₁ ≤ 1": x.norm(1, -1) - 1,
    "ℓ0.5 norm ≤ 1": x.norm(0.5, -1) - 1,
    "‖x‖₁ − ½‖x‖₂ ≤ 1": x.norm(1, -1) - x.norm(2, -1) / 2 - 1,
    "ENZ ≤ 1": te.enz(x, dim=-1) - 1.03,
    "ENZ ≤ 1.5": te.enz(x, dim=-1) - 1.5,
}
figure, axes = panels(2, 3, 3.2, 3.2, subplot_kw={"projection": "3d"})
for ax, (title, excess) in zip(axes.flat, tqdm(sets.items())):
    vertices, faces, _, _ = marching_cubes(excess.numpy(), 0)
    vertices = (vertices / (points - 1) * 2 - 1) * reach
    ax.plot_trisurf(*vertices.T, triangles=faces, linewidth=0, antialiased=False)
    ax.set(title=title, xlim=(-reach, reach), ylim=(-reach, reach), zlim=(-reach, reach), box_aspect=(1, 1, 1))
    ax.set(xticks=[-2, 0, 2], yticks=[-2, 0, 2], zticks=[-2, 0, 2])
save(figure, args.output)
