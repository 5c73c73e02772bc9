"""Sparsifier against L1, Hoyer-Square and gradual magnitude pruning on Fashion-MNIST, and what it costs."""

import copy
import gzip
import statistics
from pathlib import Path

import numpy as np
import torch
from common import header, race, row, run
from torch import nn
from torch.nn.functional import cross_entropy

import torch_enz as te

BATCH, SPARSITIES, SEEDS, TUNING_SEED = 128, (0.95, 0.98, 0.99), (0, 1, 2), 100


def lenet():
    return nn.Sequential(
        nn.Flatten(), nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU(), nn.Linear(100, 10)
    )


def convnet():
    def block(inputs, outputs):
        return nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()

    return nn.Sequential(*block(1, 16), *block(16, 32), nn.Flatten(), nn.Linear(1568, 64), nn.ReLU(), nn.Linear(64, 10))


OPTIMIZERS = {
    "Adam": lambda parameters: torch.optim.Adam(parameters, 3e-3, fused=True),
    "AdamW": lambda parameters: torch.optim.AdamW(parameters, 3e-3, weight_decay=0.01, fused=True),
    "SGD": lambda parameters: torch.optim.SGD(parameters, 0.05, momentum=0.9, weight_decay=5e-4, fused=True),
}


class Task:
    """Data, network and optimizer. Every phase of training has its own cosine decay."""

    def __init__(self, args, network=lenet, optimizer="Adam", epochs=17):
        def read(name, offset):
            content = gzip.decompress((args.data / f"{name}-ubyte.gz").read_bytes())
            return torch.tensor(np.frombuffer(content, np.uint8, offset=offset), device=args.device)

        def load(split):
            images = read(f"{split}-images-idx3", 16).view(-1, 1, 28, 28)
            return (images / 255 - 0.286) / 0.353, read(f"{split}-labels-idx1", 8).long()

        torch.set_flush_denormal(True)  # dead units fill Adam's state with slow subnormal numbers
        images, labels = load("train")
        size = BATCH if args.quick else 50_000
        self.training, self.validation = (images[:size], labels[:size]), (images[50_000:], labels[50_000:])
        self.test = load("t10k")
        self.network, self.optimizer, self.epochs, self.device = network, optimizer, epochs, args.device
        self.steps_per_epoch = size // BATCH
        self.steps = epochs * self.steps_per_epoch

    def model(self, seed):
        torch.manual_seed(seed)
        return self.network().to(self.device)

    def train(self, model, epochs, penalty=lambda step: 0, after=lambda step: None):
        optimizer = OPTIMIZERS[self.optimizer](model.parameters())
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * self.steps_per_epoch)
        images, labels = self.training
        batches = (b for _ in range(epochs) for b in torch.randperm(len(images)).split(BATCH) if len(b) == BATCH)
        model.train()
        for step, batch in enumerate(batches, 1):
            optimizer.zero_grad()
            (cross_entropy(model(images[batch]), labels[batch]) + penalty(step)).backward()
            optimizer.step()
            schedule.step()
            after(step)
        return model


@torch.no_grad()
def accuracy(model, data):
    return 100 * (model.eval()(data[0]).argmax(1) == data[1]).float().mean().item()


class MagnitudeMask:
    def __init__(self, model):
        self.weights = [p.detach() for p in model.parameters() if p.ndim > 1]
        self.masks = []

    def prune(self, sparsity):
        magnitudes = torch.cat([w.flatten() for w in self.weights]).abs()
        threshold = magnitudes.kthvalue(max(1, round(sparsity * len(magnitudes)))).values
        self.masks = [(w.abs() > threshold).float() for w in self.weights]
        self.hold()

    def hold(self, step=None):
        for weight, mask in zip(self.weights, self.masks):
            weight.mul_(mask)


def penalised(task, penalty, strength, seed):
    """4 plain epochs and 10 with the penalty."""
    model = task.model(seed)
    term, start = te.ModelPenalty(model, penalty), 4 * task.steps_per_epoch
    return task.train(model, task.epochs - 3, lambda step: strength * term() if step > start else 0)


def fine_tuned(task, model, sparsity):
    model = copy.deepcopy(model)
    mask = MagnitudeMask(model)
    mask.prune(sparsity)
    return task.train(model, 3, after=mask.hold)


def one_shot(penalty):
    def method(task, strength, sparsities, seed):
        model = penalised(task, penalty, strength, seed)
        return {sparsity: fine_tuned(task, model, sparsity) for sparsity in sparsities}

    return method


def gradual(task, end, sparsities, seed):
    """Zhu and Gupta's cubic schedule with one threshold for all layers, ending at a share ``end`` of the run."""

    def at(sparsity):
        model = task.model(seed)
        mask, first, last = MagnitudeMask(model), int(0.05 * task.steps), int(end * task.steps)

        def after(step):
            mask.hold()
            if step == last or (first < step < last and step % 20 == 0):
                mask.prune(sparsity * (1 - ((last - step) / (last - first)) ** 3))

        return task.train(model, task.epochs, after=after)

    return {sparsity: at(sparsity) for sparsity in sparsities}


def sparsified(task, sparsity, seed, with_penalty=True):
    model = task.model(seed)
    sparsifier = te.Sparsifier(model, sparsity, task.steps)
    penalty = sparsifier.penalty if with_penalty else int
    return task.train(model, task.epochs, lambda step: penalty(), lambda step: sparsifier.step())


RIVALS = {
    "L1": (one_shot(te.L1Penalty()), (3e-5, 1e-4, 3e-4, 1e-3)),
    # Over all weights at once: layer by layer it misleads the shared threshold, and fails at 99%.
    "Hoyer-Square": (one_shot(te.RenyiPenalty(2.0)), (3e-5, 1e-4, 3e-4, 1e-3)),
    "gradual magnitude pruning": (gradual, (0.3, 0.5, 0.75)),
}


def summary(task, models):
    scores = [accuracy(model, task.test) for model in models]
    return f"{statistics.mean(scores):.2f} ± {statistics.stdev(scores):.2f}"


def tuned(task, method, grid):
    """For each sparsity, the test accuracy at the setting that was best on the validation split."""
    trials = {setting: method(task, setting, SPARSITIES, TUNING_SEED) for setting in grid}
    best = {s: max(grid, key=lambda g, s=s: accuracy(trials[g][s], task.validation)) for s in SPARSITIES}
    runs = {
        setting: [method(task, setting, [s for s in best if best[s] == setting], seed) for seed in SEEDS]
        for setting in set(best.values())
    }
    return [f"{summary(task, [run[s] for run in runs[best[s]]])} ({best[s]:g})" for s in SPARSITIES]


def against_rivals(args):
    task = Task(args)
    header("test accuracy, % (setting)", *(f"{s:.0%}" for s in SPARSITIES))
    for name, with_penalty in (("Sparsifier", True), ("Sparsifier without its penalty", False)):
        chosen = SPARSITIES if with_penalty else SPARSITIES[-1:]
        cells = {s: summary(task, [sparsified(task, s, seed, with_penalty) for seed in SEEDS]) for s in chosen}
        row(name, *(cells.get(s, "") for s in SPARSITIES))
    for name, (method, grid) in RIVALS.items():
        row(name, *tuned(task, method, grid))
    print("\nDense:", summary(task, [task.train(task.model(seed), task.epochs) for seed in SEEDS]))


def convolutional(args):
    header("test accuracy, %", "dense", "Sparsifier, 98%", "gradual magnitude pruning, 98%")
    for optimizer in ("SGD", "AdamW"):
        task = Task(args, convnet, optimizer, epochs=6)
        trials = [gradual(task, end, [0.98], 0)[0.98] for end in (0.5, 0.75)]
        rival = max(trials, key=lambda model, task=task: accuracy(model, task.validation))
        models = task.train(task.model(0), task.epochs), sparsified(task, 0.98, 0), rival
        row(optimizer, *(f"{accuracy(model, task.test):.2f}" for model in models))


def penalty_choice(args):
    """What each form of the entropy does to the weights before they are pruned."""
    task = Task(args)
    header("penalty", "strength", "largest weight", "share of ‖w‖₁ in 100 weights", "ENZ", "validation at 99%")
    for name, penalty, strengths in (
        ("ENZPenalty(log=True)", te.ENZPenalty(log=True), (0.02, 0.2)),
        ("the same entropy, no gradient through ‖w‖₁", te.UnnormalizedEntropyPenalty("l1"), (0.02,)),
        ("ENZPenalty()", te.ENZPenalty(), (3e-6, 3e-5)),
        ("default", None, (1e-5, 3e-5)),
    ):
        for strength in strengths:
            model = penalised(task, penalty, strength, TUNING_SEED)
            weights = torch.cat([w.flatten() for w in MagnitudeMask(model).weights]).abs()
            share = weights.topk(100).values.sum() / weights.sum()
            score = accuracy(fine_tuned(task, model, 0.99), task.validation)
            row(
                name,
                strength,
                f"{weights.max():.1f}",
                f"{share:.0%}",
                f"{te.enz(weights):.0f}",
                f"{score:.2f}",
            )


def cost(args):
    from torchvision.models import resnet18

    model = resnet18().to(args.device)
    weights, term = [p for p in model.parameters() if p.ndim > 1], te.ModelPenalty(model)
    losses = {"L1 loop": lambda: sum(w.abs().sum() for w in weights), "ModelPenalty": term}
    if not args.quick:
        losses["ModelPenalty, compiled"] = torch.compile(term, fullgraph=True)
    seconds = race({name: lambda f=f: (model.zero_grad(), f().backward()) for name, f in losses.items()}, 21)
    header("ResNet-18, forward and backward", "ms", "times the L1 loop")
    for name, value in seconds.items():
        row(name, f"{value * 1e3:.1f}", f"{value / seconds['L1 loop']:.2f}")

    size = (2, 3, 32, 32) if args.quick else (32, 3, 224, 224)
    images, labels = torch.randn(size, device=args.device), torch.zeros(size[0], device=args.device).long()
    optimizer = torch.optim.SGD(model.parameters(), 0.01, momentum=0.9)
    sparsifier = te.Sparsifier(model, 0.99, steps=1000)

    def plain_step():
        optimizer.zero_grad()
        cross_entropy(model(images), labels).backward()
        optimizer.step()

    def added_work():  # timed apart, since it is smaller than the scatter of a step's time
        for _ in range(20):  # one whole cycle, with its pruning
            sparsifier.penalty().backward()
            sparsifier.step()

    seconds = race({"step": plain_step, "added": added_work}, 1 if args.quick else 7)
    step, added = seconds["step"], seconds["added"] / 20
    print(f"\nSparsifier adds {added * 1e3:.0f} ms to a step of {step * 1e3:.0f} ms: {added / step:.1%}")


def add_arguments(parser):
    default = "/usr/share/datasets/fashion-mnist"
    parser.add_argument("--data", type=Path, default=default, help="the folder of the four .gz files")


if __name__ == "__main__":
    parts = {"lenet": against_rivals, "conv": convolutional, "choice": penalty_choice, "cost": cost}
    run(__doc__, parts, add_arguments)
