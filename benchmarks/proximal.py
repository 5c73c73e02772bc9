"""Proximal on single weights: its accuracy against L1 with no retraining, and the cost of a step."""

import copy
from functools import partial

import fashion
import torch
import training
from common import header, race, row, run
from training import MagnitudeMask, Task, summary, tuned

import torch_enz as te
from torch_enz.training._hooks import Step

SPARSITY = 0.995


def proximal(task, sparsity, seed, penalty=None, optimizer="Adam"):
    task, model = copy.copy(task), task.model(seed)
    task.optimizer = optimizer
    count = round((1 - sparsity) * sum(weight.numel() for weight in MagnitudeMask(model).weights))
    attach = partial(te.Proximal, model, count=count, steps=task.steps, penalty=penalty)
    return task.train(model, task.epochs, attach=attach)


def loss_term(task, sparsity, seed, strength):
    """L1 for the whole run, and then pruned once by magnitude."""
    model = task.model(seed)
    weights = [parameter for parameter in model.parameters() if parameter.ndim > 1]
    task.train(model, task.epochs, lambda step: strength * sum(weight.abs().sum() for weight in weights))
    MagnitudeMask(model).prune(sparsity)
    return model


def accuracy(args):
    task = Task(args)
    header("LeNet-300-100", f"test accuracy at {SPARSITY:.1%}")
    row("Proximal", summary(task, proximal, SPARSITY))
    for name, method, grid in (
        (
            "Proximal with L1",
            partial(proximal, penalty=te.L1Penalty()),
            [{"optimizer": o} for o in training.OPTIMIZERS],
        ),
        ("L1 as a loss term", loss_term, [{"strength": strength} for strength in (2.5e-4, 5e-4, 1e-3, 2e-3)]),
    ):
        setting = tuned(task, method, grid, SPARSITY)
        row(f"{name} {setting}", summary(task, partial(method, **setting), SPARSITY))


def cost(args):
    """Each timing covers 8 steps, so that it includes the counting that only some steps do."""
    from torchvision.models import resnet18, resnet50

    model = (resnet18 if args.quick else resnet50)().to(args.device)
    start, weights = copy.deepcopy(model.state_dict()), [p for p in model.parameters() if p.ndim > 1]
    size, steps = sum(weight.numel() for weight in weights), 10**5
    settings = {
        "lam": {"lam": 1e-7},
        "lam, L1": {"lam": 1e-7, "penalty": te.L1Penalty()},
        "count": {"count": size // 10, "steps": steps},
        "count of output channels": {"count": 10**3, "steps": steps, "groups": "output"},
        "count of input channels": {"count": 10**3, "steps": steps, "groups": "input"},
    }

    def hand_written():
        for _ in range(8):
            (1e-7 * sum(weight.abs().sum() for weight in weights)).backward()

    @torch.no_grad()
    def hook_only(proximal, optimizer):
        """The optimizer's own work would hide the hook's in its scatter."""
        for _ in range(8):
            proximal._before_optimizer(Step(optimizer, True))
            proximal._after_optimizer(Step(optimizer, True))

    header("ResNet-50", "L1 loss, ms", "Proximal / L1 loss", "compiled")
    for optimizer in (torch.optim.SGD(model.parameters(), 1e-3, 0.9), torch.optim.Adam(model.parameters(), 1e-4)):
        for name, options in settings.items():
            torch.compiler.reset()  # after eight variants of one function, torch would stop compiling it
            model.load_state_dict(start)
            for weight in weights:
                weight.grad = 1e-3 * torch.randn_like(weight)
            optimizer.step()
            eager = te.Proximal(model, optimizer, **options)
            eager.remove()
            fused = te.Proximal(model, optimizer, **options)
            fused.remove()
            hooks = (
                {"eager": eager} if args.quick or "groups" in options else {"eager": eager, "fused": fused.compile()}
            )
            contenders = {key: partial(hook_only, hook, optimizer) for key, hook in hooks.items()}
            seconds = race({"L1": hand_written} | contenders, 1 if args.quick else 9)
            ratios = [f"{seconds[key] / seconds['L1']:.2f}" for key in hooks]
            row(f"{type(optimizer).__name__}, {name}", f"{seconds['L1'] / 8 * 1e3:.0f}", *[*ratios, ""][:2])


if __name__ == "__main__":
    run(__doc__, {"accuracy": accuracy, "cost": cost}, fashion.add_arguments)
