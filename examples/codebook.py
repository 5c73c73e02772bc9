"""A vector-quantised autoencoder of patches of photographs, whose codes must stay in use.

Left alone, most codes are never chosen. The rival moves each code that has been idle for some steps onto an output of
the encoder. The score is the share of the variance of unseen patches that is left unexplained.
"""

import argparse

import numpy as np
import skimage.data
import torch
from torch import nn
from torch.nn import functional

import torch_enz as te

CODES = 128
SLOTS = 4  # codes for each patch
WIDTH = 8  # of a code
BATCH = 128


def load():
    """Colour patches of 8 × 8 pixels. Every fifth row of them is kept for the test."""
    photographs = (skimage.data.astronaut(), skimage.data.chelsea(), skimage.data.coffee(), skimage.data.rocket())
    grids = [(torch.tensor(pixels) / 64 - 2).unfold(0, 8, 8).unfold(1, 8, 8).flatten(2) for pixels in photographs]
    rows = [row for grid in grids for row in grid]
    return torch.cat([row for i, row in enumerate(rows) if i % 5]), torch.cat(rows[::5])


class Autoencoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(192, 128), nn.GELU(), nn.Linear(128, SLOTS * WIDTH))
        self.codebook = nn.Parameter(torch.randn(CODES, WIDTH))
        self.decoder = nn.Sequential(nn.Linear(SLOTS * WIDTH, 128), nn.GELU(), nn.Linear(128, 192))

    def forward(self, patches):
        """The reconstruction's error, the loss of van den Oord et al. (2017), the latents and their distances."""
        latents = self.encoder(patches).view(-1, WIDTH)
        distances = torch.cdist(latents, self.codebook).square()
        codes = self.codebook[distances.argmin(1)]
        error = functional.mse_loss(
            self.decoder((latents + (codes - latents).detach()).view(len(patches), -1)), patches
        )
        commitment = functional.mse_loss(codes, latents.detach()) + 0.25 * functional.mse_loss(latents, codes.detach())
        return error, error + commitment, latents, distances


def no_term(model, optimizer):
    return lambda latents, distances: 0


def restarts(patience):
    def make_term(model, optimizer):
        idle = torch.zeros(CODES)

        def restart(latents, distances):
            idle.add_(1).index_fill_(0, distances.argmin(1), 0)
            dead = (idle >= patience).nonzero()[:, 0]
            model.codebook.data[dead] = latents.detach()[torch.randperm(len(latents))[: len(dead)]]
            idle[dead] = 0
            return 0

        return restart

    return make_term


def codes_in_use(count, steps):
    def make_term(model, optimizer):
        usage = te.Usage(hard=True)
        target = te.TargetPenalty(count, steps, alpha=1, bound="lower", optimizer=optimizer)

        def term(latents, distances):
            # Like a restart, it should move the codes to the latents, and not the latents to the codes.
            closeness = -torch.cdist(latents.detach(), model.codebook).square()
            return target(usage(closeness.softmax(1)))

        return term

    return make_term


def train(patches, make_term, steps, seed):
    torch.manual_seed(seed)
    model = Autoencoder()
    optimizer = torch.optim.Adam(model.parameters(), 3e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    term = make_term(model, optimizer)
    for _ in range(steps):
        _, loss, latents, distances = model(patches[torch.randint(len(patches), (BATCH,))])
        optimizer.zero_grad()
        (loss + term(latents, distances)).backward()
        optimizer.step()
        schedule.step()
    return model


@torch.no_grad()
def score(model, patches):
    error, _, _, distances = model(patches)
    uses = distances.argmin(1).bincount(minlength=CODES)
    return te.enz(uses), te.enz(uses, alpha=0), error / patches.var(0).mean()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--counts", nargs="*", type=float, default=[96], help=f"the least to use of the {CODES} codes")
parser.add_argument("--patiences", nargs="*", type=int, default=[1, 3, 10, 30, 100], help="idle steps before a restart")
parser.add_argument("--steps", type=int, default=3000)
parser.add_argument("--seeds", type=int, default=1)

if __name__ == "__main__":
    args = parser.parse_args()
    training, test = load()
    terms = {"no term": no_term}
    terms |= {f"restarts after {patience}": restarts(patience) for patience in args.patiences}
    terms |= {f"TargetPenalty, at least {count:g}": codes_in_use(count, args.steps) for count in args.counts}
    for name, make_term in terms.items():
        models = (train(training, make_term, args.steps, seed) for seed in range(args.seeds))
        count, used, unexplained = np.mean([score(model, test) for model in models], 0)
        print(f"{name}: ENZ {count:.1f} of {used:.0f} codes in use, unexplained {unexplained:.2%}", flush=True)
