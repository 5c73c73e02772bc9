"""One rank of test_distributed.py: python -m tests.training.two_ranks RANK RENDEZVOUS_FILE ddp|fsdp."""

import copy
import sys
from datetime import timedelta
from functools import partial
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.testing import assert_close

import torch_enz as te
from tests.training.models import flat, weights


def whole(tensor):
    return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor


def sharded(model):
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh)


def pair(wrap):
    """Rows that split unevenly, and a last layer of which one rank holds nothing."""
    torch.manual_seed(0)
    single = nn.Sequential(nn.Linear(8, 12), nn.Tanh(), nn.Linear(12, 7), nn.Tanh(), nn.Linear(7, 1))
    return single, wrap(copy.deepcopy(single)), torch.randn(2, 6, 8)


def check_penalty(wrap, **options):
    single, model, inputs = pair(wrap)
    expected, term = te.ModelPenalty(single, **options)(), te.ModelPenalty(model, **options)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce:
        assert_close(term(), expected)
    assert all(call.args[0].numel() <= 8 + 12 + 7 for call in reduce.call_args_list)  # a norm for each channel
    (single(inputs).square().mean() + expected).backward()
    (model(inputs[dist.get_rank()]).square().mean() + term()).backward()
    assert_close(
        [whole(p.grad) for p in model.parameters()],
        [p.grad for p in single.parameters()],
        rtol=1e-4,
        atol=1e-4,
    )


def train(model, inputs, sparsity, pattern, resume):
    optimizer, sparsifier = (
        torch.optim.SGD(model.parameters(), 0.05),
        te.Sparsifier(model, sparsity, 12, pattern=pattern),
    )
    for step in range(12):
        if resume and step == 5:
            state, sparsifier = sparsifier.state_dict(), te.Sparsifier(model, sparsity, 12, pattern=pattern)
            sparsifier.load_state_dict(state)
        optimizer.zero_grad()
        ((model(inputs) - 1).square().mean() + sparsifier.penalty()).backward()
        optimizer.step()
        sparsifier.step()
    return flat([whole(w) for w in weights(model)])


def check_sparsifier(wrap, sparsity, pattern, zeros):
    single, model, inputs = pair(wrap)
    found = train(model, inputs[dist.get_rank()], sparsity, pattern, resume=True)
    assert_close(found, train(single, inputs, sparsity, pattern, resume=False))
    assert (found == 0).sum() == zeros == len(found) - te.sparsity_report(model).total.nonzeros


def check_bucket_views():
    """DDP replaces each gradient by a view after the hooks have seen it, and this loop drops it before ``step``."""
    _, model, inputs = pair(lambda model: nn.parallel.DistributedDataParallel(model, gradient_as_bucket_view=True))
    optimizer, sparsifier = torch.optim.Adam(model.parameters(), 0.02), te.Sparsifier(model, 0.8, 30)
    for _ in range(30):
        ((model(inputs[dist.get_rank()]) - 1).square().mean() + sparsifier.penalty()).backward()
        optimizer.step()
        optimizer.zero_grad()
        sparsifier.step()
    assert_same_on_both_ranks(flat(weights(model)))


def assert_same_on_both_ranks(values):
    gathered = [torch.empty_like(values) for _ in range(2)]
    dist.all_gather(gathered, values.detach())
    assert torch.equal(*gathered) and not values.all()


def check_ties(wrap):
    _, model, _ = pair(wrap)
    for weight in weights(model):
        nn.init.ones_(weight)
    te.Sparsifier(model, 0.4, 1).step()
    assert (flat([whole(w) for w in weights(model)]) == 0).sum() == 75


def check_target(wrap):
    """Ranks with different data steer as one process that sees it all."""
    single, model, inputs = pair(wrap)
    strengths = []
    for network, x in ((model, inputs[dist.get_rank()]), (single, inputs)):
        optimizer = torch.optim.SGD(network.parameters(), 0.01)
        target = te.TargetPenalty(2, 50, alpha=1, dim=-2, optimizer=optimizer)
        for _ in range(3):
            y = network(x)
            (y.square().mean() + target(y)).backward()
            optimizer.step()
        strengths.append(target.lam)
    assert strengths[0] != 0
    assert_close(*strengths, rtol=1e-3, atol=0)


def check_pooled(make_layer, activation):
    """Two ranks with different numbers of real rows give the value and the gradient of one process with them all."""
    torch.manual_seed(0)
    single = nn.Sequential(nn.Linear(8, 5), activation).double()
    model = nn.parallel.DistributedDataParallel(copy.deepcopy(single))
    inputs = torch.randn(2, 6, 8, dtype=torch.float64)
    mask = torch.arange(6) < torch.tensor([[6], [2]])
    rank = dist.get_rank()
    found = te.ENZPenalty()(make_layer(distributed=True)(model(inputs[rank]), mask[rank]))
    expected = te.ENZPenalty()(make_layer(distributed=False)(single(inputs[mask])))
    (found + expected).backward()
    assert_close(found, expected)
    assert_close([p.grad for p in model.parameters()], [p.grad for p in single.parameters()])
    assert single[0].weight.grad.abs().max() > 1e-3


def check_proximal(wrap, optimizer=torch.optim.Adam, layers="[02]", **options):
    """Ranks with different data keep the same weights, and those of one process that sees it all."""
    single, model, inputs = pair(wrap)
    supports = []
    for network, x in ((model, inputs[dist.get_rank()]), (single, inputs)):
        own = optimizer(network.parameters(), 0.02)
        proximal = te.Proximal(network, own, include=layers, **options)
        regress(network, own, x, 30)
        supports.append(proximal.support())
    found = flat([whole(w) for w in weights(model)]).detach()
    assert_same_on_both_ranks(found)
    assert_close(found, flat(weights(single)), rtol=0, atol=1e-3)
    assert_close(*supports)
    assert "count" not in options or flat(supports[0].values()).sum() == options["count"]


def regress(model, optimizer, x, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        (model(x) - x[..., :1]).square().mean().backward()
        optimizer.step()


def check_distributed_checkpoint(wrap, attach, stop, folder):
    """A run that is resumed by torch's own functions for sharded states ends as the unbroken one does."""

    def start():
        _, model, inputs = pair(wrap)
        optimizer = torch.optim.NAdam(model.parameters(), 0.02)
        attach(model, optimizer=optimizer, steps=20)
        return model, optimizer, inputs[dist.get_rank()]

    unbroken, resumed = start(), start()
    regress(*unbroken, stop)
    checkpoint.save(dict(zip("mo", get_state_dict(*unbroken[:2]))), checkpoint_id=folder)
    states = dict(zip("mo", get_state_dict(*resumed[:2])))
    checkpoint.load(states, checkpoint_id=folder)
    set_state_dict(*resumed[:2], model_state_dict=states["m"], optim_state_dict=states["o"])
    for run in (unbroken, resumed):
        regress(*run, 20 - stop)
    found, expected = (flat([whole(w) for w in weights(run[0])]) for run in (resumed, unbroken))
    assert_same_on_both_ranks(found)
    assert torch.equal(found, expected)


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{sys.argv[2]}", timedelta(seconds=90), 2, int(sys.argv[1]))
    wrap = {"ddp": nn.parallel.DistributedDataParallel, "fsdp": sharded}[sys.argv[3]]
    for penalty in (None, te.ENZPenalty(), te.RenyiPenalty(0.5, log=True), te.UnnormalizedEntropyPenalty()):
        for options in ({}, {"per_layer": True}, {"groups": "output"}, {"groups": "input"}):
            check_penalty(wrap, penalty=penalty, **options)
    for case in ((0.8, "unstructured", 150), (0.5, "2:4", 90), (0.5, "channel", 96)):
        check_sparsifier(wrap, *case)
    check_ties(wrap)
    check_target(wrap)
    for options in ({"lam": 0.003}, {"count": 40, "steps": 30}, {"count": 10, "steps": 30, "groups": "output"}):
        for optimizer in (torch.optim.Adam, torch.optim.NAdam):
            check_proximal(wrap, optimizer, **options)
    check_proximal(wrap, layers="0", count=3, steps=30, groups="input")
    for number, attach in enumerate((partial(te.Proximal, count=40), partial(te.Sparsifier, sparsity=0.8))):
        for stop in (7, 18):
            check_distributed_checkpoint(wrap, attach, stop, f"{sys.argv[2]}-{number}-{stop}")
    if wrap is not sharded:
        check_bucket_views()
        for flag in (False, True):
            check_pooled(partial(te.SingularValues, center=flag), nn.Tanh())
            check_pooled(partial(te.Usage, hard=flag), nn.Softmax(-1))
    dist.barrier()
    dist.destroy_process_group()
    print("all checks ran")
