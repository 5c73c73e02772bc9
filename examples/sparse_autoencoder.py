"""A sparse autoencoder on a language model's token embeddings, at stated counts, beside TopK and BatchTopK."""

import argparse
from importlib.metadata import distribution

import matplotlib.pyplot as plt
import torch
from safetensors.torch import load_file
from torch import nn

import torch_enz as te

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", default="sparse_autoencoder.png")
parser.add_argument("--counts", type=int, nargs="+", default=[4, 8, 16, 32])
parser.add_argument("--steps", type=int, default=1500)
args = parser.parse_args()

torch.manual_seed(0)
file = distribution("wordllama").locate_file("wordllama/weights/l2_supercat_256.safetensors")
vectors = load_file(file)["embedding.weight"][:, :128].float()
training, test = (vectors - vectors.mean(0))[torch.randperm(len(vectors))].split(28_000)


def top_k(z, count):
    values, places = z.topk(count, sorted=False)
    return torch.zeros_like(z).scatter(-1, places, values.relu())


def train(method, count):
    """The mean number of active units, and the fraction of variance left unexplained, on the test tokens."""
    torch.manual_seed(0)
    encoder, decoder = nn.Linear(128, 512), nn.Linear(512, 128)
    decoder.weight.data = nn.functional.normalize(torch.randn(128, 512), dim=0)
    encoder.weight.data = 0.3 * decoder.weight.data.T.contiguous()
    gate, target = te.EntropyThreshold(512), te.TargetPenalty(count, args.steps)
    activate = {
        "EntropyThreshold": gate,
        "TopK": lambda z: top_k(z, count),
        "BatchTopK": lambda z: top_k(z.flatten(), count * len(z)).view_as(z),
    }[method]

    def decode(codes):  # unit atoms, so that the codes keep the data's scale
        return nn.functional.linear(codes, nn.functional.normalize(decoder.weight, dim=0), decoder.bias)

    optimizer = torch.optim.Adam(nn.ModuleList([encoder, gate, decoder]).parameters(), 1e-2, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1, (1 - step / args.steps) / 0.3))
    for _ in range(args.steps):
        batch = training[torch.randint(len(training), (256,))]
        codes = activate(encoder(batch))
        loss = (decode(codes) - batch).square().sum(1).mean()
        optimizer.zero_grad()
        (loss + target(codes) if activate is gate else loss).backward()
        optimizer.step()
        schedule.step()
        if activate is gate:
            target.step()
    gate.eval()
    codes = activate(encoder(test)).detach()
    return te.enz(codes, 0, dim=1).mean().item(), ((decode(codes) - test).square().sum() / test.square().sum()).item()


figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
for method in ("EntropyThreshold", "BatchTopK", "TopK"):
    points = [train(method, count) for count in args.counts]
    print(f"{method}:", ", ".join(f"{active:.1f} active, {error:.1%} unexplained" for active, error in points))
    ax.plot(*zip(*points), "o-", label=method, markersize=4)
ax.set(xlabel="active units of 512", ylabel="unexplained variance")
ax.legend()
figure.savefig(args.output, dpi=90)
