"""Sections 3.1 to 3.3: ENZ on the simplex, the Rényi spectrum, and the split between head and tail."""

import torch
from common import panels, parser, save
from tqdm import tqdm

import torch_enz as te

args = parser(__doc__).parse_args()
steps = 10 if args.quick else 150
fractions = torch.tensor([(i, j, steps - i - j) for i in tqdm(range(steps + 1)) for j in range(steps + 1 - i)]) / steps
corners = torch.tensor([[0, 0], [1, 0], [0.5, 3**0.5 / 2]])

figure, (simplex, spectrum, split) = panels(1, 3)
heat = simplex.tripcolor(*(fractions @ corners).T, te.enz(fractions, dim=1), shading="gouraud")
simplex.set(aspect="equal", title="ENZ on the 2-simplex")
simplex.axis("off")
figure.colorbar(heat, shrink=0.8)

x = torch.cat([torch.linspace(1, 3, 10), torch.full((40,), 0.01)])
te.plots.plot_renyi_spectrum(x, spectrum).set_title("10 large entries and 40 small ones")
te.plots.plot_entropy_split(x, split).set_title("Their entropy, split at k")
save(figure, args.output)
