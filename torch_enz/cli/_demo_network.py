"""The demo's network, which chooses a few pixels of a face and redraws the whole face from them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..penalties._separable import SeparablePenalty
from ..training.regularizers.proximal._proximal import Proximal

PIXELS = 12
_FACES, _TRAINING_FACES = 100, 80  # the other images of scikit-image's sample are not faces
_HIDDEN, _STEPS, _LEARNING_RATE = 16, 600, 3e-3
_RED = (1.0, 0.1, 0.1)


class Choice(NamedTuple):
    pixels: Tensor  # the mean face in colour, with the chosen pixels in red
    redrawn: Tensor  # the test faces
    unexplained: float  # the fraction of their variance


def faces() -> tuple[Tensor, Tensor]:
    """Training and test images from Labeled Faces in the Wild (Huang et al., 2007), each also mirrored."""
    from skimage.data import lfw_subset

    images = torch.from_numpy(lfw_subset()[:_FACES]).float()
    training, test = (torch.cat([part, part.flip(-1)]) for part in images.split(_TRAINING_FACES))
    return training, test


def choose_pixels(training: Tensor, test: Tensor, penalty: SeparablePenalty | None) -> Choice:
    mean = training.mean(0)
    spread = (training - mean).std()
    seen, unseen = (((images - mean) / spread).flatten(1) for images in (training, test))
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        model = nn.Sequential(nn.Linear(mean.numel(), _HIDDEN), nn.Tanh(), nn.Linear(_HIDDEN, mean.numel()))
    optimizer = torch.optim.Adam(model.parameters(), _LEARNING_RATE)
    proximal = Proximal(model, optimizer, count=PIXELS, steps=_STEPS, group="input", include="0", penalty=penalty)
    for _ in range(_STEPS):
        optimizer.zero_grad()
        nn.functional.mse_loss(model(seen), seen).backward()
        optimizer.step()
    redrawn = model(unseen).detach()
    chosen = proximal.support()["0.weight"].view(*mean.shape, 1)
    return Choice(
        torch.where(chosen, torch.tensor(_RED), mean[..., None]),
        mean + spread * redrawn.view_as(test),
        ((redrawn - unseen).square().sum() / unseen.square().sum()).item(),
    )
