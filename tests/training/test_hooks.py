"""What Proximal, Sparsifier and TargetPenalty share: how they follow an optimizer, and keep their state in its own."""

import copy
import io
from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close

import torch_enz as te

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::RuntimeWarning")
KINDS = {
    "Proximal": lambda model, optimizer, steps: te.Proximal(model, optimizer, count=16, steps=steps),
    "Sparsifier": lambda model, optimizer, steps: te.Sparsifier(model, 0.75, steps, optimizer=optimizer),
    "TargetPenalty": lambda model, optimizer, steps: te.TargetPenalty(3, steps, alpha=1, optimizer=optimizer),
}
SGD = partial(optim.SGD, lr=0.05, momentum=0.9, nesterov=True)


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


class Run:
    def __init__(self, kind, optimizer=SGD, steps=30):
        torch.manual_seed(0)
        self.model = nn.Linear(8, 8)
        self.inputs = torch.randn(32, 8)
        self.optimizer = optimizer(self.model.parameters())
        self.follower = KINDS[kind](self.model, self.optimizer, steps) if kind else None

    def backward(self, sign=1):
        self.optimizer.zero_grad()
        outputs = self.model(self.inputs)
        term = self.follower(outputs) if isinstance(self.follower, te.TargetPenalty) else 0
        (sign * ((outputs - self.inputs).square().mean() + term)).backward()

    def train(self, steps, sign=1):
        for _ in range(steps):
            self.backward(sign)
            self.optimizer.step()
        return self.model.weight.detach().clone()

    def steps_taken(self):
        state = self.follower.state_dict()
        return int(state["step"] if "step" in state else state["steps_taken"])


def saved(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_maximize_and_overwritten_gradients_change_nothing(kind):
    """With foreach, Nesterov's SGD adds its momentum to the gradients in place."""
    expected = Run(kind).train(30)
    assert_close(Run(kind, partial(SGD, maximize=True)).train(30, -1), expected)
    assert_close(Run(kind, partial(SGD, foreach=True)).train(30), expected)


class Nested(optim.SGD):
    def step(self, closure=None, scale=1, *, fail=None):
        if fail == "before":
            raise KeyboardInterrupt
        super().step(closure)
        if fail == "after":
            raise KeyboardInterrupt
        return scale


def test_a_subclass_steps_once_and_gets_its_arguments(kind):
    SGD([torch.zeros(1)])  # torch puts its hooks around the step of each class that has had an instance
    run = Run(kind, partial(Nested, lr=0.05))
    assert run.optimizer.step(run.backward, 32) == 32
    assert run.optimizer.step(closure=run.backward, scale=5) == 5
    run.train(3)
    assert run.steps_taken() == 5


@pytest.mark.parametrize("when", ["before", "after"])
def test_counting_goes_on_after_an_interrupted_step(kind, when):
    SGD([torch.zeros(1)])
    run = Run(kind, partial(Nested, lr=0.05))
    with pytest.raises(KeyboardInterrupt):
        run.optimizer.step(fail=when)
    run.train(10)
    assert run.steps_taken() in (9, 10)


@pytest.mark.parametrize("stop", [0, 12, 27])
@pytest.mark.parametrize("built", ["before loading", "after loading"])
def test_the_optimizers_state_resumes_the_run(kind, stop, built):
    first = Run(kind, optim.NAdam)
    first.train(stop)
    second = Run(kind if built == "before loading" else None, optim.NAdam)
    state = saved(first.optimizer.state_dict())
    second.model.load_state_dict(first.model.state_dict())
    second.optimizer.load_state_dict(state)
    second.follower = second.follower or KINDS[kind](second.model, second.optimizer, 30)
    assert "torch_enz" in state["param_groups"][0] and "torch_enz" not in second.optimizer.param_groups[0]
    assert torch.equal(second.train(30 - stop), first.train(30 - stop))


def test_a_plain_optimizer_loads_the_state(kind):
    first, second = Run(kind), Run(None)
    first.train(5)
    second.model.load_state_dict(first.model.state_dict())
    second.optimizer.load_state_dict(saved(first.optimizer.state_dict()))
    first.follower.remove()
    first.follower = None
    assert torch.equal(second.train(5), first.train(5))


def test_a_state_from_other_settings_is_refused_or_named(kind):
    first, second, third = Run(kind), Run(kind, steps=40), Run(None)
    first.train(5)
    with pytest.raises(ValueError, match=r"steps ?= ?30"):
        second.optimizer.load_state_dict(first.optimizer.state_dict())
    assert second.steps_taken() == 0 and not second.optimizer.state
    third.optimizer.load_state_dict(first.optimizer.state_dict())
    with pytest.warns(UserWarning, match="starts anew"):
        third.follower = KINDS[kind](third.model, third.optimizer, 40)
    assert third.steps_taken() == 0


def test_a_checkpoint_without_the_state_is_named_unless_that_is_loaded_too(kind):
    first, second, third = Run(kind), Run(kind), Run(kind)
    first.train(5)
    state = first.optimizer.state_dict()
    del state["param_groups"][0]["torch_enz"]
    for run in (second, third):
        run.optimizer.load_state_dict(copy.deepcopy(state))
    with pytest.warns(UserWarning, match=f"holds no state of {kind}"):
        second.train(1)
    third.follower.load_state_dict(first.follower.state_dict())
    third.train(1)
    assert third.steps_taken() == 6


def test_remove_leaves_nothing_behind(kind):
    run = Run(kind)
    run.train(27)
    run.follower.remove()
    assert not any(hooks for name, hooks in vars(run.optimizer).items() if name.endswith("_hooks"))
    assert not run.model.weight._post_accumulate_grad_hooks
    assert run.optimizer.state_dict()["param_groups"] == Run(None).optimizer.state_dict()["param_groups"]


@pytest.mark.parametrize("first", ["Proximal", "Sparsifier"])
@pytest.mark.parametrize("second", ["Proximal", "Sparsifier"])
def test_a_second_one_on_the_same_weights_replaces_the_first(first, second):
    run = Run(first, steps=3)
    with pytest.warns(UserWarning, match=f"this {second} replaces the {first}"):
        KINDS[second](run.model, run.optimizer, 30)
    assert torch.equal(run.train(30), Run(second).train(30))
    assert list(run.optimizer.state_dict()["param_groups"][0]["torch_enz"]) == [f"{second} 0"]


def test_a_target_penalty_that_is_dropped_leaves_and_one_in_a_model_stays_out_of_its_state():
    run = Run("TargetPenalty")
    run.follower = run.model.target = KINDS["TargetPenalty"](run.model, run.optimizer, 30)
    run.train(5)
    assert list(run.optimizer.state_dict()["param_groups"][0]["torch_enz"]) == ["TargetPenalty 0"]
    assert list(run.model.state_dict()) == ["weight", "bias"]
    run.model.load_state_dict(run.model.state_dict())
    assert run.steps_taken() == 5


@pytest.mark.parametrize("optimizer", [optim.SGD, optim.Adam, optim.NAdam])
@pytest.mark.parametrize("group", [None, [0, 0, 1]])
def test_a_group_that_leaves_the_optimizer_is_left_alone_until_it_returns(optimizer, group):
    stays, leaves = torch.ones(3, requires_grad=True), torch.ones(1, 3, requires_grad=True)
    optimizer = optimizer([{"params": [stays]}, {"params": [leaves]}], 0.1)
    te.Proximal(leaves, optimizer, lam=1, penalty=te.L1Penalty(), groups=group)
    stays.grad, leaves.grad = torch.ones(3), torch.ones(1, 3)
    optimizer.param_groups.pop()
    optimizer.step()
    assert (leaves == 1).all()
    optimizer.add_param_group({"params": [leaves]})
    optimizer.step()
    assert (leaves < 0.85).all()


@pytest.mark.parametrize("kind", ["Proximal", "Sparsifier"])
@pytest.mark.parametrize("stop", [0, 28])
def test_a_model_may_change_its_device(kind, stop):
    """The meta device stands in for another one. It refuses to be mixed with the CPU."""
    run = Run(kind, partial(optim.SGD, lr=0.05), steps=30 if stop else 1000)
    run.train(stop)
    run.optimizer.zero_grad()
    for parameter in run.model.parameters():
        torch.utils.swap_tensors(parameter, nn.Parameter(parameter.detach().to("meta")))
    run.inputs = run.inputs.to("meta")
    assert run.train(1).is_meta and run.steps_taken() == stop + 1
