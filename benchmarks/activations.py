"""Sparse autoencoders: EntropyThreshold with TargetPenalty against TopK, BatchTopK and JumpReLU."""

import math
import re
from functools import partial
from importlib.metadata import distribution
from itertools import product
from pydoc_data.topics import topics

import fashion
import skimage.data
import torch
from common import MINILM, header, race, row, run
from torch import nn
from torch.nn.functional import normalize, pad

import torch_enz as te

INPUTS, EXPANSION, BATCH, STEPS, SEEDS, TUNING_SEED = 128, 4, 256, 1600, (0, 1, 2), 100


def tokens(args):
    from safetensors.torch import load_file

    path = distribution("wordllama").locate_file("wordllama/weights/l2_supercat_256.safetensors")
    return load_file(path)["embedding.weight"][:, :INPUTS].float()  # trained so that a prefix stands alone


def principal_components(rows):
    rows = rows - rows.mean(0)
    return rows @ torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -INPUTS:]


def clothes(args):
    return principal_components(fashion.load(args, "train")[0].flatten(1))


def patches(args):
    """8 × 8 colour patches of photographs, each less its mean. No default was chosen on these."""
    photographs = (skimage.data.astronaut(), skimage.data.chelsea(), skimage.data.coffee(), skimage.data.rocket())
    rows = torch.cat([torch.tensor(p).float().unfold(0, 8, 4).unfold(1, 8, 4).reshape(-1, 192) for p in photographs])
    return principal_components(rows - rows.mean(1, keepdim=True))


def hidden_states(args):
    """The fourth layer of all-MiniLM-L6-v2 on Python's language reference, in sequences that begin with [CLS]."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(MINILM), AutoModel.from_pretrained(MINILM)
    paragraphs = dict.fromkeys(paragraph for text in topics.values() for paragraph in text.split("\n\n"))
    words = " ".join(re.findall(r"[A-Za-z]+[.,]?", " ".join(paragraphs)))
    ids = torch.tensor(tokenizer(words, add_special_tokens=False, verbose=False).input_ids)
    ids = ids[: 7000 if args.quick else None]
    ids = pad(pad(ids.unfold(0, 30, 30), (1, 0), value=tokenizer.cls_token_id), (0, 1), value=tokenizer.sep_token_id)
    with torch.no_grad():
        return torch.cat([model(part, output_hidden_states=True).hidden_states[4] for part in ids.split(64)])


def split(rows, device):
    """Training, validation and test sequences, with entries of variance 1. A single row is a sequence of one."""
    rows = rows.view(len(rows), -1, rows.shape[-1])
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(1))].to(device)
    rows = rows - rows.mean((0, 1))
    return (rows / rows.std()).tensor_split([-6000 // rows.shape[1], -4000 // rows.shape[1]])


class Ours(nn.Module):
    def __init__(self, units, count, steps, relu=False):
        super().__init__()
        self.gate = nn.ReLU() if relu else te.EntropyThreshold(units)
        self.target = te.TargetPenalty(count, steps)

    def forward(self, z):
        return self.gate(z)

    def loss(self, z, codes, residual, atoms):
        return self.target(codes)

    def after_step(self):
        self.target.step()


class TopK(nn.Module):
    """With the auxiliary loss of Gao et al. (2024), in which idle units explain the residual."""

    def __init__(self, units, count, steps, auxiliary=0.0):
        super().__init__()
        self.count, self.auxiliary = count, auxiliary
        self.register_buffer("idle", torch.zeros(units))

    def forward(self, z):
        return largest(z, self.count)

    def loss(self, z, codes, residual, atoms):
        if not self.auxiliary:
            return 0
        self.idle = (self.idle + 1) * (codes.detach().sum(0) == 0)
        idle = (self.idle > 20).nonzero()[:, 0]
        extra = largest(z[:, idle], min(atoms.shape[1] // 2, len(idle))) @ atoms[idle]
        return self.auxiliary * (extra - residual.detach()).square().sum(1).mean()

    def after_step(self):
        pass


def largest(z, count):
    values, places = z.topk(count, sorted=False)
    return torch.zeros_like(z).scatter(-1, places, values.relu())


class BatchTopK(TopK):
    """Bussmann, Leask and Nanda (2024)."""

    def forward(self, z):
        return largest(z.flatten(), self.count * len(z)).view_as(z)


class JumpReLU(nn.Module):
    """Rajamanoharan et al. (2024), with the strength of its L0 loss steered to the count."""

    def __init__(self, units, count, steps, bandwidth):
        super().__init__()
        self.count, self.bandwidth, self.strength = count, bandwidth, 0.3
        self.log_threshold = nn.Parameter(torch.full((units,), math.log(0.7)))

    @property
    def threshold(self):
        return self.log_threshold.detach().exp()

    def forward(self, z):
        margin = z.detach() - self.threshold
        self.active = margin.sign().clamp_min(0)
        window = (self.bandwidth / 2 - margin.abs()).sign().clamp_min(0) / self.bandwidth
        self.opening = window * (self.threshold - self.log_threshold.exp())  # 0, with the step's pseudo-derivative
        return torch.addcmul(z * self.active, self.opening, self.threshold)

    def loss(self, z, codes, residual, atoms):
        return self.strength * self.opening.sum(1).mean()

    def after_step(self):
        ratio = self.active.sum(1).mean().item() / self.count
        self.strength *= min(max(ratio, 1 / math.e), math.e) ** 0.03


class Autoencoder(nn.Module):
    """Unit atoms, and biases in the data's units: Adam's steps have one size whatever the data's."""

    def __init__(self, inputs, method, count, steps, rate, scale=1.0, device="cpu"):
        super().__init__()
        units = EXPANSION * inputs
        self.atoms = nn.Parameter(normalize(torch.randn(units, inputs)))
        self.encoder = nn.Parameter(0.3 * self.atoms.detach())
        self.bias, self.offset = nn.Parameter(torch.zeros(units)), nn.Parameter(torch.zeros(inputs))
        self.method, self.count, self.scale = method(units, count, steps), count, scale
        self.optimizer = torch.optim.Adam(self.to(device).parameters(), rate, fused=True)
        self.schedule = torch.optim.lr_scheduler.LambdaLR(
            self.optimizer, lambda step: min(1, (step + 1) / 50, max(1 - step / steps, 0) / 0.3)
        )

    def encode(self, x):
        return torch.addmm(self.scale * self.bias, x, self.encoder.T)

    def step(self, rows):
        x = self.scale * rows[torch.randint(len(rows), (BATCH // rows.shape[1],))].flatten(0, 1)
        z, atoms = self.encode(x), normalize(self.atoms)
        codes = self.method(z)
        residual = x - torch.addmm(self.scale * self.offset, codes, atoms)
        self.optimizer.zero_grad()
        (residual.square().sum(1).mean() + self.method.loss(z, codes, residual, atoms)).backward()
        self.optimizer.step()
        self.schedule.step()
        self.method.after_step()

    @torch.no_grad()
    def unexplained(self, rows):
        """In %. Thresholds are scaled to give just the count on these rows, so that all methods spend the same."""
        x = self.scale * rows.flatten(0, 1)
        z = self.encode(x)
        threshold = getattr(getattr(self.method, "gate", self.method), "threshold", None)
        if threshold is None:
            codes = self.method.eval()(z)
        else:
            codes = z * (largest((z / threshold).flatten(), self.count * len(z)).view_as(z) > 0)
        residual = x - codes @ normalize(self.atoms) - self.scale * self.offset
        return 100 * (residual.square().sum() / x.square().sum()).item()

    @torch.no_grad()
    def rates(self, rows):
        return (self.method.eval()(self.encode(self.scale * rows.flatten(0, 1))) > 0).float().mean(0)


def trained(args, rows, count, method, rate, seed, scale=1.0):
    torch.manual_seed(seed)
    steps = 5 if args.quick else STEPS
    model = Autoencoder(rows.shape[-1], method, count, steps, rate, scale, args.device)
    for _ in range(steps):
        model.step(rows)
    return model


OUR_RATE = 1e-2
TOP_GRID = ((5e-3, 1 / 32), (1e-2, 1 / 32), (1e-2, 0), (2e-2, 0))
BASELINES = {
    "TopK": [(partial(TopK, auxiliary=auxiliary), rate) for rate, auxiliary in TOP_GRID[:3]],
    "BatchTopK": [(partial(BatchTopK, auxiliary=auxiliary), rate) for rate, auxiliary in TOP_GRID],
    "JumpReLU": [
        (partial(JumpReLU, bandwidth=bandwidth), rate)
        for rate, bandwidth in ((1e-2, 0.4), (1e-2, 0.8), (1e-2, 1.6), (2e-2, 0.8))
    ],
}


def compare(data, counts, args, rates=(OUR_RATE,)):
    torch.set_flush_denormal(True)  # idle units fill Adam's state with slow subnormal numbers
    training, validation, test = split(data(args), args.device)

    def report(name, count, method, rate, scale=1.0, seeds=SEEDS):
        figures = []
        for seed in seeds[: 1 if args.quick else None]:
            model = trained(args, training, count, method, rate, seed, scale)
            seen, unseen = model.rates(training), model.rates(test)
            dead, rare = (seen + unseen == 0).float().mean(), (seen < 0.1 * seen.mean()).float().mean()
            figures.append([model.unexplained(test), seen.sum(), unseen.sum(), dead, rare])
        (error, on_seen, on_unseen, dead, rare), errors = torch.tensor(figures).mean(0), [f[0] for f in figures]
        spread = f"{min(errors):.4g} to {max(errors):.4g}"
        row(count, name, f"{error:.4g}", spread, f"{on_seen:.2f}, {on_unseen:.2f}", f"{dead:.0%}", f"{rare:.0%}")

    header("count", "method", "unexplained, %", "range", "active: training, test", "dead", "rare")
    counts = counts[: 1 if args.quick else None]
    for count in counts:
        for rate in rates:
            report(f"EntropyThreshold, rate {rate}", count, Ours, rate)
        for name in args.baselines:
            grid = BASELINES[name]
            method, rate = min(
                grid, key=lambda s, k=count: trained(args, training, k, *s, TUNING_SEED).unexplained(validation)
            )
            report(f"{name} {method.keywords}, rate {rate}", count, method, rate)
        report("ReLU with TargetPenalty, one seed", count, partial(Ours, relu=True), OUR_RATE, seeds=SEEDS[:1])
    for count, scale in product(counts if data in (tokens, clothes) else (), (100, 0.01)):
        report(f"EntropyThreshold, data × {scale}", count, Ours, OUR_RATE, scale)


def step_time(args):
    rows = split(tokens(args), args.device)[0]
    header("count", "ms", "BatchTopK, ms", "ratio")
    for count in (8, 32):
        models = {m: Autoencoder(INPUTS, m, count, STEPS, OUR_RATE, device=args.device) for m in (Ours, BatchTopK)}
        seconds = race({m: partial(model.step, rows) for m, model in models.items()}, 3 if args.quick else 300)
        ours, baseline = seconds[Ours], seconds[BatchTopK]
        row(count, f"{ours * 1e3:.1f}", f"{baseline * 1e3:.1f}", f"{ours / baseline:.2f}")


def add_arguments(parser):
    fashion.add_arguments(parser)
    parser.add_argument("--baselines", nargs="*", choices=BASELINES, default=list(BASELINES))


if __name__ == "__main__":
    parts = {
        "tokens": partial(compare, tokens, (8, 32)),
        "clothes": partial(compare, clothes, (8, 32)),
        "patches": partial(compare, patches, (16,)),
        "hidden": partial(compare, hidden_states, (16,), rates=(5e-3, OUR_RATE)),
        "time": step_time,
    }
    run(__doc__, parts, add_arguments)
