"""Choosing a network's inputs: Proximal against Sequential Attention, stochastic gates and LassoNet."""

import math
import statistics
from functools import partial
from itertools import product

import fashion
import selection_data
import torch
from common import header, row, run
from torch import nn
from torch.nn.functional import cross_entropy

import torch_enz as te

HIDDEN, BATCH, STEPS, RATE, SEEDS, TUNING_SEED = 64, 256, 2000, 3e-3, (0, 1, 2), 100


class Task:
    """One split of the data, and the network that every method trains."""

    def __init__(self, data, seed, args):
        self.training, self.validation, self.test = selection_data.split(*data, seed, args.device)
        self.inputs, self.classes = data[0].shape[1], int(data[1].max()) + 1
        self.seed, self.device, self.steps = seed, args.device, 40 if args.quick else STEPS

    def network(self, inputs=None):
        torch.manual_seed(self.seed)
        layers = nn.Linear(inputs or self.inputs, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, self.classes)
        return nn.Sequential(*layers).to(self.device)

    def train(self, optimizer, loss, steps=None, columns=slice(None), decay=False):
        """``loss`` takes a batch's rows and labels, and the number of the step."""
        rows, labels = self.training[0][:, columns], self.training[1]
        steps = steps or self.steps
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps) if decay else None
        for step in range(steps):
            batch = torch.randint(len(rows), (BATCH,), device=self.device)
            optimizer.zero_grad()
            loss(rows.index_select(0, batch), labels[batch], step).backward()
            optimizer.step()
            if schedule:
                schedule.step()

    def retrained_error(self, columns, pair):
        """The error in % of a new network that sees only these columns."""
        model = self.network(len(columns))
        self.train(adam(model.parameters()), plain_loss(model), columns=columns, decay=True)
        return error(model, pair[0][:, columns], pair[1])


def adam(parameters, rate=RATE):
    return torch.optim.Adam(parameters, rate, fused=True)


def plain_loss(model):
    return lambda x, y, step: cross_entropy(model(x), y)


@torch.no_grad()
def error(model, rows, labels):
    return 100 * (model(rows).argmax(1) != labels).float().mean().item()


def proximal(task, count, penalty=None, rate=RATE):
    model = task.network()
    optimizer = adam(model.parameters(), rate)
    te.Proximal(model, optimizer, count=count, steps=task.steps, groups="input", include="0", penalty=penalty)
    task.train(optimizer, plain_loss(model))
    return model[0].weight.any(0).nonzero()[:, 0]


def sequential_attention(task, count, rate):
    """Yasuda et al. (2023), in one pass: after a tenth of the run, the input with most attention joins at intervals."""
    model = task.network()
    logits, chosen = torch.zeros(task.inputs, device=task.device, requires_grad=True), []
    is_chosen, start = torch.zeros_like(logits, dtype=torch.bool), task.steps // 10

    def choose_up_to(number):
        while len(chosen) < number:
            chosen.append(logits.masked_fill(is_chosen, -math.inf).argmax())
            is_chosen[chosen[-1]] = True
            nn.init.normal_(logits, std=1e-5)

    def loss(x, y, step):
        choose_up_to(count * (step - start) // (task.steps - start))
        attention = logits.masked_fill(is_chosen, -math.inf).softmax(0) + is_chosen if step >= start else 1
        return cross_entropy(model(x * attention), y)

    task.train(adam([logits, *model.parameters()], rate), loss)
    choose_up_to(count)
    return torch.stack(chosen)


def stochastic_gates(task, count, rate, strength):
    """Yamada et al. (2020), with their noise of 0.5. The ``count`` gates that are furthest open are taken."""
    model, means = task.network(), torch.full((task.inputs,), 0.5, device=task.device, requires_grad=True)

    def loss(x, y, step):
        gates = (means + 0.5 * torch.randn_like(means)).clamp(0, 1)
        return cross_entropy(model(x * gates), y) + strength / count * torch.special.ndtr(means / 0.5).sum()

    task.train(adam([means, *model.parameters()], rate), loss)
    return means.topk(count).indices


def lassonet(task, count, rate, hierarchy):
    """Lemhadri et al. (2021), with the authors' network and prox: a dense start, then λ rises by 2% at a time."""
    from lassonet import LassoNet

    torch.manual_seed(task.seed)
    model = LassoNet(task.inputs, HIDDEN, task.classes).to(task.device)
    task.train(adam(model.parameters(), 1e-3), plain_loss(model), task.steps // 4)
    optimizer, strength = torch.optim.SGD(model.parameters(), rate, momentum=0.9), 0.02
    optimizer.register_step_post_hook(lambda *_: model.prox(lambda_=rate * strength, M=hierarchy))
    while model.selected_count() > count:
        norms, strength = model.skip.weight.norm(dim=0), 1.02 * strength
        task.train(optimizer, plain_loss(model), max(task.steps // 200, 1))
    return norms.topk(count).indices


def grid(**values):
    return [dict(zip(values, setting)) for setting in product(*values.values())]


BASELINES = {
    "Sequential Attention": (sequential_attention, grid(rate=(1e-3, 3e-3, 1e-2, 3e-2))),
    "stochastic gates": (stochastic_gates, grid(rate=(3e-3, 1e-2), strength=(0.03, 0.1, 0.3, 1))),
    "LassoNet": (lassonet, grid(rate=(3e-3, 3e-2), hierarchy=(1, 10))),
}
OURS = {"Proximal": proximal, "Proximal with L1": partial(proximal, penalty=te.L1Penalty())}
FOR_DEFAULTS = {
    "Fashion-MNIST": (selection_data.clothes, (20, 50)),
    "spambase": (partial(selection_data.table, "spambase"), (5, 15)),
    "satimage": (partial(selection_data.table, "satimage"), (4, 8)),
}
HELD_OUT = {
    "MNIST": (selection_data.digits, (20, 50)),
    "texture": (partial(selection_data.table, "texture"), (4, 8)),
    "splice": (partial(selection_data.table, "splice"), (10, 20)),
}


def tuned(method, settings, task, count):
    """The method with the setting that is best on the validation rows."""
    best = min(settings, key=lambda setting: task.retrained_error(method(task, count, **setting), task.validation))
    return partial(method, **best)


def compare(data_sets, args):
    torch.set_flush_denormal(True)  # dead units fill Adam's state with slow subnormal numbers
    header("test error, %", *args.methods)
    for name, (load, counts) in list(data_sets.items())[: 2 if args.quick else None]:
        data = load(args)
        tasks = [Task(data, seed, args) for seed in SEEDS]
        for count in counts[: 1 if args.quick else None]:
            cells = []
            for label in args.methods:
                method = OURS.get(label) or tuned(*BASELINES[label], Task(data, TUNING_SEED, args), count)
                errors = [task.retrained_error(method(task, count), task.test) for task in tasks]
                setting = f" {method.keywords}" if label in BASELINES else ""
                cells.append(f"{statistics.mean(errors):.2f} ± {statistics.stdev(errors):.2f}{setting}")
            row(f"{name}, {count} of {data[0].shape[1]}", *cells)


def add_arguments(parser):
    fashion.add_arguments(parser)
    parser.add_argument("--methods", nargs="+", choices=[*OURS, *BASELINES], default=[*OURS, *BASELINES])


if __name__ == "__main__":
    run(__doc__, {"defaults": partial(compare, FOR_DEFAULTS), "held-out": partial(compare, HELD_OUT)}, add_arguments)
