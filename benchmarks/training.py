"""Sparsifier and ModelPenalty against their baselines on Fashion-MNIST, and what they cost."""

import copy
import statistics
from functools import partial
from itertools import pairwise

import fashion
import torch
from common import header, peak_memory, race, row, run
from torch import nn
from torch.nn.functional import cross_entropy

import torch_enz as te

BATCH, SPARSITIES, SEEDS, TUNING_SEED = 128, (0.99, 0.995), (0, 1, 2), 100


def lenet():
    return nn.Sequential(
        nn.Flatten(), nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU(), nn.Linear(100, 10)
    )


def four_layers():
    layers = [layer for sizes in pairwise((784, 200, 120, 60, 10)) for layer in (nn.Linear(*sizes), nn.ReLU())]
    return nn.Sequential(nn.Flatten(), *layers[:-1])


def convnet():
    def block(inputs, outputs):
        return nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()

    return nn.Sequential(*block(1, 16), *block(16, 32), nn.Flatten(), nn.Linear(1568, 64), nn.ReLU(), nn.Linear(64, 10))


OPTIMIZERS = {
    "Adam": lambda parameters: torch.optim.Adam(parameters, 1e-2, fused=True),
    "slower Adam": lambda parameters: torch.optim.Adam(parameters, 2e-3, fused=True),
    "SGD": lambda parameters: torch.optim.SGD(parameters, 0.05, momentum=0.9, weight_decay=5e-4, fused=True),
}
RATES = (1e-3, 3e-3, 1e-2)
OPTIMIZERS |= {rate: partial(torch.optim.Adam, lr=rate, fused=True) for rate in RATES}


class Task:
    """Data, network and optimizer. Every phase of training has its own cosine decay."""

    def __init__(self, args, network=lenet, optimizer="Adam", epochs=8):
        torch.set_flush_denormal(True)  # dead units fill Adam's state with slow subnormal numbers
        images, labels = fashion.load(args, "train")
        size = BATCH if args.quick else 50_000
        self.training, self.validation = (images[:size], labels[:size]), (images[50_000:], labels[50_000:])
        self.test = fashion.load(args, "t10k")
        self.network, self.optimizer, self.epochs, self.device = network, optimizer, epochs, args.device
        self.steps_per_epoch = size // BATCH
        self.steps = epochs * self.steps_per_epoch

    def model(self, seed):
        torch.manual_seed(seed)
        return self.network().to(self.device)

    def train(self, model, epochs, penalty=lambda step: 0, after=lambda step: None, before=lambda: None, attach=None):
        optimizer = OPTIMIZERS[self.optimizer](model.parameters())
        if attach:
            attach(optimizer)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * self.steps_per_epoch)
        images, labels = self.training
        batches = (b for _ in range(epochs) for b in torch.randperm(len(images)).split(BATCH) if len(b) == BATCH)
        model.train()
        for step, batch in enumerate(batches, 1):
            optimizer.zero_grad()
            (cross_entropy(model(images.index_select(0, batch)), labels[batch]) + penalty(step)).backward()
            before()
            optimizer.step()
            schedule.step()
            after(step)
        return model


@torch.no_grad()
def accuracy(model, data):
    return 100 * (torch.cat([model.eval()(x) for x in data[0].split(500)]).argmax(1) == data[1]).float().mean().item()


def quantile(sizes, fraction):
    sizes = torch.cat([size.flatten() for size in sizes])
    return sizes.kthvalue(max(1, round(fraction * len(sizes)))).values


class MagnitudeMask:
    def __init__(self, model):
        self.weights = [p.detach() for p in model.parameters() if p.ndim > 1]
        self.masks = []

    def prune(self, sparsity):
        threshold = quantile([w.abs() for w in self.weights], sparsity)
        self.masks = [(w.abs() > threshold).float() for w in self.weights]
        self.hold()

    def hold(self, step=None):
        for weight, mask in zip(self.weights, self.masks):
            weight.mul_(mask)


def one_shot(task, sparsity, seed, penalty, strength, rise=0):
    """Six epochs with the loss term, rising for the first ``rise``, one pruning, and two epochs without."""
    model = task.model(seed)
    term = te.ModelPenalty(model, penalty)
    steps = max(rise * task.steps_per_epoch, 1)
    mask = MagnitudeMask(task.train(model, task.epochs - 2, lambda step: strength * min(step / steps, 1) ** 2 * term()))
    mask.prune(sparsity)
    return task.train(model, 2, after=mask.hold)


def cubic(step, steps, end, sparsity):
    """Zhu and Gupta's schedule, which ends at a fraction ``end`` of the run."""
    return sparsity * (1 - max(1 - step / (end * steps), 0) ** 3)


def gradual(task, sparsity, seed, end):
    """Magnitude pruning with one threshold for all layers. At the others' learning rate it all but empties one."""
    task = copy.copy(task)
    task.optimizer = "slower Adam"
    model = task.model(seed)
    mask = MagnitudeMask(model)

    def after(step):
        mask.hold()
        if (step % 20 == 0 and step < end * task.steps + 20) or step == task.steps:
            mask.prune(cubic(step, task.steps, end, sparsity))

    return task.train(model, task.epochs, after=after)


def straight_through(task, sparsity, seed, end, pace):
    """Feather: the model uses sign(w)·(|w|³ − T³)₊^⅓, and the optimizer trains w, at ``pace`` where it is pruned."""
    model = task.model(seed)
    weights = MagnitudeMask(model).weights
    dense, paces, threshold = [w.clone() for w in weights], [1.0] * len(weights), torch.zeros(())

    def before():
        for weight, whole in zip(weights, dense):
            weight.copy_(whole)

    def after(step):
        nonlocal threshold
        for weight, whole, fraction in zip(weights, dense, paces):
            whole.lerp_(weight, fraction)
        sizes = [whole.abs() for whole in dense]
        if step % 5 == 0 or step == task.steps:
            threshold = quantile(sizes, cubic(step, task.steps, end, sparsity))
        for index, (weight, whole, size) in enumerate(zip(weights, dense, sizes)):
            live = (size - threshold).sign_().clamp_min_(0)
            root = size.pow_(3).sub_(threshold**3).clamp_min_(1e-30).log_().div_(3).exp_()
            weight.copy_(root.mul_(live).copysign_(whole))
            paces[index] = live.clamp_min_(pace)

    return task.train(model, task.epochs, after=after, before=before)


def sparsified(task, sparsity, seed):
    model = task.model(seed)
    return task.train(model, task.epochs, attach=lambda own: te.Sparsifier(model, sparsity, task.steps, optimizer=own))


def summary(task, method, sparsity):
    scores = [accuracy(method(task, sparsity, seed), task.test) for seed in SEEDS]
    return f"{statistics.mean(scores):.2f} ± {statistics.stdev(scores):.2f}"


def tuned(task, method, grid, sparsity):
    """The setting that is best on the validation split."""
    scores = [accuracy(method(task, sparsity, TUNING_SEED, **setting), task.validation) for setting in grid]
    print("    validation:", ", ".join(f"{setting}: {score:.2f}" for setting, score in zip(grid, scores)), flush=True)
    return grid[scores.index(max(scores))]


BASELINES = {
    "straight-through": (straight_through, [{"end": e, "pace": p} for e, p in ((0.3, 0.5), (0.5, 0.5), (0.5, 1))]),
    "gradual magnitude pruning": (gradual, [{"end": end} for end in (0.5, 0.75)]),
}


def against_baselines(network, optimizer, epochs, sparsities, baselines, args):
    task = Task(args, network, optimizer, epochs)
    header("test accuracy, %", *(f"{s:.1%}" for s in sparsities))
    row("Sparsifier", *(summary(task, sparsified, s) for s in sparsities))
    for name in baselines:
        method, grid = BASELINES[name]
        setting = tuned(task, method, grid, sparsities[-1])
        row(f"{name} {setting}", *(summary(task, partial(method, **setting), s) for s in sparsities))
    print("\nDense:", f"{accuracy(task.train(task.model(0), task.epochs), task.test):.2f}")


def learning_rates(network, epochs, args):
    header("Adam's rate", "Sparsifier", "straight-through")
    for rate in RATES:
        task, (method, grid), sparsity = (
            Task(args, network, rate, epochs),
            BASELINES["straight-through"],
            SPARSITIES[-1],
        )
        baseline = partial(method, **tuned(task, method, grid, sparsity))
        row(rate, summary(task, sparsified, sparsity), summary(task, baseline, sparsity))


def peak_of_pruning(device, pattern, layers):
    """Through the first steps that prune, on a model whose gradients already exist."""
    model = nn.Sequential(*(nn.Linear(*shape, bias=False, device=device) for shape in layers))
    optimizer = torch.optim.SGD(model.parameters(), 1e-3)
    for weight in model.parameters():
        weight.grad = torch.randn_like(weight)
    optimizer.step()

    def work():
        te.Sparsifier(model, 0.5, 10, optimizer=optimizer, pattern=pattern)
        for _ in range(2):
            optimizer.step()

    return work


def memory(args):
    side = 512 if args.quick else 10_000
    models = {"16 layers": [(side // 4, side // 4)] * 16, "one layer": [(side, side)]}
    header(f"Peak bytes for each of {side**2:,} weights", *models)
    for pattern in ("unstructured", "2:4"):
        peaks = (peak_memory(peak_of_pruning, args.device, pattern, layers)[0] for layers in models.values())
        row(pattern, *(f"{peak / side**2:.1f}" for peak in peaks))


def loss_terms(rise, least, factor, args):
    """Each term gets four strengths, a ``factor`` apart, around its best."""
    task, sparsity = Task(args), SPARSITIES[-1]
    header("loss term", "strength", f"test accuracy at {sparsity:.1%}")
    for name, penalty, first in zip(("ModelPenalty's default", "L1"), (None, te.L1Penalty()), least):
        method = partial(one_shot, penalty=penalty, rise=rise)
        setting = tuned(task, method, [{"strength": float(f"{first * factor**i:.2g}")} for i in range(4)], sparsity)
        row(name, setting["strength"], summary(task, partial(method, **setting), sparsity))


def scale_free_terms(args):
    """What the gradient through ‖w‖₁ does: the second row is the first without it."""
    task = Task(args)
    header("loss term, at 0.02", "largest weight", "validation accuracy at 99%")
    for penalty in (te.ENZPenalty(log=True), te.UnnormalizedEntropyPenalty("l1")):
        model = one_shot(task, 0.99, TUNING_SEED, penalty, 0.02)
        largest = max(w.abs().max() for w in MagnitudeMask(model).weights)
        row(type(penalty).__name__, f"{largest:.1f}", f"{accuracy(model, task.validation):.1f}")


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

    for _ in range(0 if args.quick else 40):  # into the ramp
        sparsifier.step()

    def added_work():  # timed apart, since it is smaller than the scatter of a step's time
        for _ in range(20):  # two prunings, on average
            sparsifier.step()

    seconds = race({"step": plain_step, "added": added_work}, 1 if args.quick else 7)
    step, added = seconds["step"], seconds["added"] / 20
    print(f"\nSparsifier adds {added * 1e3:.0f} ms to a step of {step * 1e3:.0f} ms: {added / step:.1%}")


if __name__ == "__main__":
    parts = {
        "lenet": partial(against_baselines, lenet, "Adam", 8, SPARSITIES, BASELINES),
        "conv": partial(against_baselines, convnet, "Adam", 4, SPARSITIES, ["straight-through"]),
        "conv-sgd": partial(against_baselines, convnet, "SGD", 4, SPARSITIES[-1:], ["straight-through"]),
        "rates-lenet": partial(learning_rates, lenet, 4),
        "rates-four-layers": partial(learning_rates, four_layers, 4),
        "rates-conv": partial(learning_rates, convnet, 2),
        "memory": memory,
        "terms": partial(loss_terms, 0, (5e-5, 1e-4), 2),
        "rising-terms": partial(loss_terms, 4, (1.4e-4, 2.5e-4), 2**0.5),
        "scale-free": scale_free_terms,
        "cost": cost,
    }
    run(__doc__, parts, fashion.add_arguments)
