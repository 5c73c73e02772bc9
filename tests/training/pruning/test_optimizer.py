"""Sparsifier with ``optimizer=``."""

import copy
import gc

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import PeakMemory
from tests.training.models import Run, convolutional, flat, weights


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 24), nn.Tanh(), nn.Linear(24, 8))


def train(model, optimizer, steps):
    x = torch.linspace(-2, 2, 64).sin().view(8, 8)
    for _ in range(steps):
        model.zero_grad()
        (model(x) - x).square().mean().backward()
        optimizer.step()


def zeros(model):
    return te.sparsity_report(model).total.sparsity


def with_closure(run, scaler):
    run.optimizer.zero_grad()
    run.optimizer.step(lambda: run.loss().backward())


def scaled(run, scaler):
    run.optimizer.zero_grad()
    scaler.scale(run.loss()).backward()
    scaler.step(run.optimizer)
    scaler.update()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("loop", [with_closure, scaled, lambda run, _: run.train(1)])
def test_it_makes_the_update_of_the_loop_by_hand_and_never_twice(loop, fused):
    run, scaler = Run(convolutional), torch.amp.GradScaler("cpu")
    run.optimizer = torch.optim.SGD(run.model.parameters(), 0.02, momentum=0.9, fused=fused)
    run.sparsifier = te.Sparsifier(run.model, 0.9, 30, optimizer=run.optimizer)
    for _ in range(30):
        loop(run, scaler)
    assert_close(weights(run.model), weights(Run(convolutional).train(30).model))


def test_it_needs_no_name_and_can_be_removed_or_copied():
    optimizer = torch.optim.SGD((model := network()).parameters(), 0.1)
    te.Sparsifier(model, 0.75, 20, optimizer=optimizer)
    gc.collect()
    train(model, optimizer, 20)
    assert zeros(model) == 0.75
    optimizer = torch.optim.SGD((model := network()).parameters(), 0.1)
    sparsifier = te.Sparsifier(model, 0.75, 20, optimizer=optimizer)
    twin = copy.deepcopy((model, optimizer, sparsifier))
    sparsifier.remove()
    for own in (twin[:2], (model, optimizer)):
        train(*own, 20)
    assert (zeros(twin[0]), zeros(model)) == (0.75, 0)


def test_what_the_optimizer_does_not_train_stays_and_is_counted():
    model = network()
    before, optimizer = model[0].weight.clone(), torch.optim.SGD(model[2].parameters(), 0.1)
    sparsifier = te.Sparsifier(model, 0.75, 20, optimizer=optimizer)
    with pytest.warns(UserWarning, match=r"only 37\.5%.*does not train stay dense: 0\.weight"):
        train(model, optimizer, 20)
    assert torch.equal(model[0].weight, before) and sparsifier.current_sparsity() == 0.375


def test_without_the_optimizer_weights_that_get_no_gradient_are_named():
    model = nn.ModuleDict({"student": network(), "teacher": nn.Linear(8, 8)})
    sparsifier = te.Sparsifier(model, 0.5, 1)
    model["student"](torch.ones(8)).sum().backward()
    with pytest.warns(UserWarning, match="no gradient reached these weights.*: teacher.weight"):
        sparsifier.step()


@pytest.mark.filterwarnings("ignore:the sparsity of the selected weights is only")
@pytest.mark.parametrize("when", [5, 30, 55])
@pytest.mark.parametrize("pattern", ["unstructured", "1:4"])
def test_weights_that_join_later_are_pruned_and_the_run_resumes(when, pattern):
    def start():
        model = network()
        model[0].requires_grad_(False)
        optimizer = torch.optim.SGD(model[2].parameters(), 0.1)
        return model, optimizer, te.Sparsifier(model, 0.75, 60, optimizer=optimizer, pattern=pattern)

    (model, optimizer, sparsifier), resumed = start(), start()
    train(model, optimizer, when)
    for own, its_optimizer, _ in ((model, optimizer, None), resumed):
        its_optimizer.add_param_group({"params": own[0].requires_grad_().parameters()})
    train(model, optimizer, 2)
    assert when > 5 or zeros(model) < 0.6  # gradually, if there is time
    resumed[0].load_state_dict(model.state_dict())
    resumed[2].load_state_dict(sparsifier.state_dict())
    for own in ((model, optimizer), resumed[:2]):
        train(*own, 58 - when)
    assert zeros(model) == 0.75
    assert_close(resumed[0].state_dict(), model.state_dict(), rtol=0, atol=0)


def test_several_optimizers():
    model = network()
    optimizers = [torch.optim.Adam(layer.parameters(), 0.01) for layer in (model[0], model[2])]
    te.Sparsifier(model, 0.75, 20, optimizer=optimizers)
    for optimizer in optimizers * 20:
        train(model, optimizer, 1)
    assert zeros(model) == 0.75


def test_an_optimizers_own_copy_of_the_weights_gets_the_zeros():
    """Averaged SGD keeps one, as schedule-free optimizers do."""
    optimizer = torch.optim.ASGD((model := network()).parameters(), 0.1, t0=1)
    te.Sparsifier(model, 0.75, 20, optimizer=optimizer)
    train(model, optimizer, 20)
    assert torch.equal(flat([optimizer.state[w]["ax"] for w in weights(model)]) == 0, flat(weights(model)) == 0)


def test_a_finished_run_resumes_with_other_steps():
    first, second = Run(convolutional).train(30), Run(convolutional, steps=50)
    second.model.load_state_dict(first.model.state_dict())
    second.sparsifier.load_state_dict(first.sparsifier.state_dict())
    assert torch.equal(flat(weights(second.train(20).model)) == 0, flat(weights(first.model)) == 0)


@pytest.mark.parametrize(("pattern", "sparsity"), [("1:4", 0.75), ("4:8", 0.5), ("1:3", 0.67)])
def test_any_n_of_m(pattern, sparsity):
    kept, run = map(int, pattern.split(":"))
    model = nn.Linear(24, 5)
    largest = model.weight.abs().view(-1, run).topk(kept).values
    te.Sparsifier(model, sparsity, 1, pattern=pattern).step()
    assert_close(
        model.weight.abs().view(-1, run).sort(descending=True).values, nn.functional.pad(largest, (0, run - kept))
    )


def test_the_threshold_is_exact_across_chunks(monkeypatch):
    whole = weights(Run(convolutional).train(30).model)
    monkeypatch.setattr("torch_enz._utils._chunks._ON_CPU", 160)
    assert_close(weights(Run(convolutional).train(30).model), whole)
    nn.init.ones_((tied := nn.Linear(20, 10)).weight)
    te.Sparsifier(tied, 0.5, 1).step()
    assert (tied.weight == 0).sum() == 100


@pytest.mark.parametrize("pattern", ["unstructured", "2:4"])
def test_the_peak_of_memory(pattern):
    model = nn.Linear(1500, 1500)
    model.weight.grad = torch.randn_like(model.weight)
    with PeakMemory() as memory:
        te.Sparsifier(model, 0.5, 1, pattern=pattern).step()
    assert 13 <= memory.peak / model.weight.numel() <= 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "adam"}, "must be a torch.optim.Optimizer"),
        ({"optimizer": torch.optim.SGD(nn.Linear(1, 1).parameters())}, "not in the optimizer"),
        ({"pattern": "4:2"}, "0 < N < M"),
        ({"pattern": "1:4"}, "needs sparsity=0.75"),
        ({"multiple_of": 8}, 'multiple_of is used only with pattern="channel"'),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        te.Sparsifier(network(), 0.5, 10, **options)
