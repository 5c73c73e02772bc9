"""`calibrate` with pattern="channel" on three pretrained models, beside selection by weight norm × activation.

The models are downloaded from the Hugging Face Hub. Nothing is trained.
"""

import copy
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import calibration
import fashion
import torch
from common import header, race, row, run, timed
from torch import nn

import torch_enz as te
from torch_enz.training.pruning.calibration._choices import ChannelChoice

SPARSITIES = (0.25, 0.5)


class Task(NamedTuple):
    model: nn.Module
    include: object
    batches: list
    quality: object  # a function of a model
    infer: object  # a function of a model, which is timed


def decoder(args):
    """SmolLM2-135M, whose MLPs are gated. The quality is its perplexity on other text, and lower is better."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    name = "HuggingFaceTB/SmolLM2-135M"
    tokenizer = AutoTokenizer.from_pretrained(name)

    def windows(file, count):
        """Spread over the whole text."""
        text = (args.text / file).read_text("utf-8")
        parts = [text[start : start + 2500] for start in range(0, len(text), len(text) // count)][:count]
        return torch.tensor([tokenizer(part).input_ids[:256] for part in parts]).to(args.device).split(4)

    test = windows("test.txt", 16)

    def perplexity(model):
        return f"{torch.stack([model(tokens, labels=tokens).loss for tokens in test]).mean().exp():.1f}"

    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32).to(args.device)
    return Task(model, "*.mlp", windows("valid.txt", 32), perplexity, lambda model: model(test[0][:1]))


def encoder(args):
    """all-MiniLM-L6-v2. The quality is the cosine between its sentence vectors and the dense model's."""
    model, batches, test = calibration.load(1, calibration.BATCH if args.quick else calibration.SENTENCES)
    if args.quick:
        del model.encoder.layer[1:]
    expected = calibration.embeddings(model, test)

    def cosine(model):
        return f"{torch.cosine_similarity(calibration.embeddings(model, test), expected).mean():.3f}"

    return Task(model, ["*.intermediate", "*.layer.?.output"], batches, cosine, lambda model: model(**test[-1]))


def resnet(args):
    """ResNet-18 from ImageNet, with a new head for Fashion-MNIST at 64 × 64. The quality is its test accuracy in %."""
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file
    from torchvision.models import resnet18

    def load(split, count):
        images, labels = fashion.load(args, split)
        return nn.functional.interpolate(images[:count], 64, mode="bilinear").expand(-1, 3, -1, -1), labels[:count]

    model = resnet18().eval().to(args.device)
    model.load_state_dict(load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")))
    (images, labels), (test, answers) = load("train", 6000), load("t10k", 2000)
    model.fc = nn.Identity()
    features = torch.cat([model(batch) for batch in images.split(200)])
    model.fc = nn.Linear(512, 10, device=args.device)
    optimizer = torch.optim.Adam(model.fc.parameters(), 0.01)
    with torch.enable_grad():
        for _ in range(300):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model.fc(features), labels).backward()
            optimizer.step()

    def accuracy(model):
        return (
            f"{100 * (torch.cat([model(batch) for batch in test.split(200)]).argmax(1) == answers).float().mean():.1f}"
        )

    return Task(model, None, images[:1024].split(256), accuracy, lambda model: model(test[:64]))


class Saliency(NamedTuple):
    values: torch.Tensor

    def costs(self):
        return self.values

    def remove(self, channels):
        pass


class ByNorm(ChannelChoice):
    """A channel costs its weights' squared norm times its activations' energy. All else is as in `calibrate`."""

    def _readers_of(self, place, regression):
        costs = (regression.problem().dense * regression.importance()[..., None]).square()
        (member,) = [own for own in self._readers[place] if own.parameter is regression.weight.parameter]
        channels = self._pattern.groups[place]._replace(members=[member])
        return [Saliency(channels.totals([regression.as_weight(costs)]))]


class ByNormWithoutRefit(ByNorm):
    """The weights that stay are unchanged. A bias or a normalisation still takes the mean of what goes."""

    def refit(self, regression):
        return regression.as_matrices(regression.weight.parameter) * (super().refit(regression) != 0)


METHODS = {
    "`calibrate`": ChannelChoice,
    "norm × activation, refitted": ByNorm,
    "the same, as it is": ByNormWithoutRefit,
}


def compacted(task, sparsity, choice):
    model = copy.deepcopy(task.model)
    first = task.batches[0]
    example = {key: value[:1] for key, value in first.items()} if isinstance(first, dict) else first[:2, ..., :64]
    sparsifier = te.Sparsifier(model, sparsity, 1, pattern="channel", include=task.include, example_inputs=example)
    with mock.patch("torch_enz.training.pruning.calibration._calibrate.ChannelChoice", choice):
        seconds = timed(partial(sparsifier.calibrate, task.batches, progress=False))[1]
    return sparsifier.compact(), seconds


@torch.no_grad()
def compare(make_task, args):
    torch.manual_seed(0)
    task = make_task(args)
    header("units removed", *METHODS, "million parameters", "times as fast", "seconds to calibrate")
    row("none", task.quality(task.model), "", "", f"{size(task.model):.1f}", "", "")
    for sparsity in SPARSITIES:
        small, seconds = compacted(task, sparsity, ChannelChoice)
        times = race(
            {"dense": partial(task.infer, task.model), "small": partial(task.infer, small)}, 1 if args.quick else 7
        )
        others = [task.quality(compacted(task, sparsity, choice)[0]) for choice in (ByNorm, ByNormWithoutRefit)]
        speed = times["dense"] / times["small"]
        row(f"{sparsity:.0%}", task.quality(small), *others, f"{size(small):.1f}", f"{speed:.2f}", f"{seconds:.0f}")


def size(model):
    return sum(parameter.numel() for parameter in model.parameters()) / 1e6


def add_arguments(parser):
    fashion.add_arguments(parser)
    parser.add_argument("--text", type=Path, default=".", help="the folder of WikiText-2's valid.txt and test.txt")


if __name__ == "__main__":
    tasks = (encoder,) if "--quick" in sys.argv else (decoder, encoder, resnet)  # the others take minutes at any size
    run(__doc__, {make.__name__: partial(compare, make) for make in tasks}, add_arguments)
