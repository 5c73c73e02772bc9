"""Sparse training on several processes: torchrun --nproc-per-node 2 examples/distributed.py [--fsdp]."""

import argparse
import os

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_enz as te

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--fsdp", action="store_true", help="shard the weights with FSDP2, in place of DDP")
parser.add_argument("--steps", type=int, default=300)
args = parser.parse_args()

device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if torch.cuda.is_available() else "cpu")
if device.type == "cuda":
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()

torch.manual_seed(0)
images, labels = (torch.from_numpy(array[rank::ranks]).to(device) for array in load_digits(return_X_y=True))
model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10)).to(device)
if args.fsdp:
    fully_shard(model, mesh=init_device_mesh(device.type, (ranks,)))
else:
    model = nn.parallel.DistributedDataParallel(model)
optimizer = torch.optim.Adam(model.parameters(), 1e-2)
te.Sparsifier(model, sparsity=0.9, steps=args.steps, optimizer=optimizer)  # after sharding, on every rank

for _ in range(args.steps):
    batch = torch.randint(len(images), (64,))
    loss = nn.functional.cross_entropy(model(images[batch].float() / 16), labels[batch])
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

report = te.sparsity_report(model)  # on every rank, since it merges sums
if rank == 0:
    print(report, f"last loss {loss.item():.3f}", sep="\n")
dist.barrier()  # or a rank may exit while its last reduction is still being cleaned up, and abort
dist.destroy_process_group()
