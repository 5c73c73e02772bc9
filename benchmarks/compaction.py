"""Channel pruning: how small and fast compact() makes real networks, and its accuracy beside Torch-Pruning's."""

from functools import partial

import fashion
import torch
import torch_pruning
import torchvision
from common import header, race, row, run
from torch import nn
from training import Task, summary, tuned

import torch_enz as te


def size(model):
    return sum(parameter.numel() for parameter in model.parameters())


def torchvision_models(args):
    header("half the channels", "parameters", "largest output", "largest difference", "times as fast")
    images = torch.randn((2, 3, 64, 64) if args.quick else (8, 3, 224, 224), device=args.device)
    for name in ("resnet18", "mobilenet_v2", "densenet121"):
        model, few = torchvision.models.get_model(name).to(args.device), images[..., :64, :64]
        sparsifier = te.Sparsifier(model, 0.5, 1, pattern="channel", example_inputs=few[:1])
        model(few).square().mean().backward()
        sparsifier.step()
        with torch.no_grad():
            torch.optim.swa_utils.update_bn([few], model)  # or an untrained network's signal dies out
            small = sparsifier.compact().eval()
            outputs, seconds = model.eval()(few), race({m: partial(m, images) for m in (model, small)}, 3)
            row(
                name,
                f"{size(small) / size(model):.3f}",
                f"{outputs.abs().max():.2g}",
                f"{(small(few) - outputs).abs().max():.1e}",
                f"{seconds[model] / seconds[small]:.2f}",
            )


def convolution(inputs, outputs, stride=1):
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs))


class Residual(nn.Sequential):
    def __init__(self, width):
        super().__init__(convolution(width, width), nn.ReLU(), convolution(width, width))

    def forward(self, x):
        return (x + super().forward(x)).relu()


def resnet(width=16):
    stages = [
        layer
        for inputs, outputs in ((1, width), (width, 2 * width))
        for layer in (convolution(inputs, outputs, 2), nn.ReLU(), Residual(outputs))
    ]
    model = nn.Sequential(*stages, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(2 * width, 10))
    return model.to(memory_format=torch.channels_last)


def sparsified(task, sparsity, seed):
    model = task.model(seed)
    sparsifier = te.Sparsifier(model, sparsity, task.steps, pattern="channel", example_inputs=task.test[0][:1])
    task.train(model, task.epochs, after=lambda step: sparsifier.step())
    return sparsifier.compact()


def group_norm(task, sparsity, seed, before, strength):
    """``before`` epochs with its regulariser, one pruning, and the other epochs to fine-tune."""
    model = task.model(seed)
    pruner = torch_pruning.pruner.GroupNormPruner(
        model,
        task.test[0][:1],
        torch_pruning.importance.GroupMagnitudeImportance(),
        reg=strength,
        pruning_ratio=sparsity,
        ignored_layers=[model[-1]],
    )
    task.train(model, before, before=lambda: pruner.regularize(model))
    model.zero_grad()
    pruner.step()
    return task.train(model, task.epochs - before)


def from_scratch(task, sparsity, seed):
    torch.manual_seed(seed)
    return task.train(resnet(round(16 * (1 - sparsity))).to(task.device), task.epochs)


def accuracy(args):
    task, sparsity = Task(args, resnet, epochs=4), 0.75
    header("a quarter of the channels", "test accuracy, %")
    row("Sparsifier", summary(task, sparsified, sparsity))
    grid = [{"before": before, "strength": strength} for before in (1, 2) for strength in (1e-4, 1e-3)]
    setting = tuned(task, group_norm, grid, sparsity)
    row(f"Torch-Pruning {setting}", summary(task, partial(group_norm, **setting), sparsity))
    row("the small network from scratch", summary(task, from_scratch, sparsity))


if __name__ == "__main__":
    run(__doc__, {"size": torchvision_models, "accuracy": accuracy}, fashion.add_arguments)
