"""Checkpoints, mixed precision, compilation, devices and bad arguments."""

import copy
import gc
import io
import warnings
from functools import partial
from types import FunctionType

import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close
from torch.utils.hooks import RemovableHandle

import torch_enz as te
from tests.helpers import HostSyncs, LikeCuda, no_default_device
from tests.training.models import convolutional, flat, weights

pytestmark = pytest.mark.filterwarnings("ignore:Proximal has made")
MODES = {
    "lam": {"lam": 0.01},
    "count": {"count": 200, "steps": 20},
    "groups": {"count": 12, "steps": 20, "groups": "output"},
}
in_every_mode = pytest.mark.parametrize("options", MODES.values(), ids=MODES)


class Run:
    def __init__(self, options, optimizer=None, convert=lambda part: part):
        torch.manual_seed(0)
        model, inputs, labels = convolutional()
        self.model, self.inputs = convert(model), convert(inputs)
        self.labels = labels.to(self.inputs.device)
        self.optimizer = (optimizer or partial(optim.Adam, lr=0.01))(self.model.parameters())
        self.proximal = te.Proximal(self.model, self.optimizer, **options)

    def loss(self):
        return nn.functional.cross_entropy(self.model(self.inputs), self.labels)

    def train(self, steps):
        for _ in range(steps):
            self.optimizer.zero_grad()
            self.loss().backward()
            self.optimizer.step()
        return flat(weights(self.model)).detach()


@in_every_mode
@pytest.mark.parametrize("stop", [0, 7, 18])
def test_resumes_exactly(options, stop):
    first, second, file = Run(options), Run(options), io.BytesIO()
    first.train(stop)
    second.train(19)  # what it has done before does not matter
    torch.save([part.state_dict() for part in (first.model, first.optimizer, first.proximal)], file)
    states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for part, state in zip((second.model, second.optimizer, second.proximal), states):
        part.load_state_dict(state)
    assert torch.equal(first.train(22 - stop), second.train(22 - stop))


@in_every_mode
def test_a_deep_copy_goes_on_by_itself(options):
    run = Run(options)
    run.train(5)
    twin = copy.deepcopy(run)
    assert torch.equal(run.train(15), twin.train(15))


@pytest.mark.parametrize(
    ("other", "words"),
    [({"count": 100}, "count = 200.*100"), ({"steps": 9}, "steps = 20"), ({"include": "3"}, "numbers of weights")],
)
def test_a_state_for_other_settings_is_refused(other, words):
    with pytest.raises(ValueError, match=words):
        Run(MODES["count"] | other).proximal.load_state_dict(Run(MODES["count"]).proximal.state_dict())


def test_it_needs_no_reference_and_can_be_removed():
    dropped, removed = Run({"lam": 0.1}), Run({"lam": 0.1})
    del dropped.proximal
    gc.collect()
    assert not dropped.train(5).all() and not removed.train(5).all()
    removed.proximal.remove()
    removed.proximal.remove()
    assert removed.train(1).all()


@in_every_mode
def test_a_closure_gives_the_same_run(options):
    run = Run(options)
    for _ in range(20):
        run.optimizer.step(lambda: (run.optimizer.zero_grad(), run.loss().backward()))
    assert torch.equal(run.train(0), Run(options).train(20))


@in_every_mode
@pytest.mark.parametrize("fused", [False, True])
def test_loss_scaling_changes_nothing_and_an_overflow_moves_nothing(options, fused):
    optimizer = partial(optim.Adam, lr=0.01, fused=fused)
    run, scaler = Run(options, optimizer), torch.amp.GradScaler("cpu")

    def step(run, factor):
        run.optimizer.zero_grad()
        scaler.scale(factor * run.loss()).backward()
        scaler.step(run.optimizer)
        scaler.update()
        return run.train(0)

    assert_close([step(run, 1) for _ in range(8)][-1], Run(options, optimizer).train(8))
    for overflowing in (run, Run(options, optimizer)):
        assert torch.equal(overflowing.train(0), step(overflowing, torch.inf))
        assert overflowing.train(2).isfinite().all()


@in_every_mode
def test_channels_last_gives_the_same_run(options):
    optimizer = partial(optim.Adam, lr=0.01, eps=1e-4)  # the bias before a normalisation has only rounding errors
    found = Run(options, optimizer, lambda part: part.double().to(memory_format=torch.channels_last)).train(20)
    assert_close(found, Run(options, optimizer, lambda part: part.double()).train(20))


def test_bfloat16_ends_with_the_count():
    assert Run(MODES["count"], convert=lambda part: part.bfloat16()).train(20).count_nonzero() == 200


def test_a_large_tensor_is_shrunk_in_chunks_as_if_whole():
    whole = torch.randn(600, 800)
    for w in (whole.clone(), whole.T.clone(), whole.clone()[:, ::2]):
        start, optimizer = w.clone(), optim.Adagrad([w.requires_grad_()], 0.1)
        te.Proximal(w, optimizer, lam=2, penalty=te.L1Penalty())
        w.grad = 1 + torch.rand(w.shape)
        optimizer.step()
        assert_close(w, te.L1Penalty().prox(start - 0.1, 0.2 / w.grad))


@pytest.mark.parametrize("optimizer", [optim.SGD, optim.Adagrad])
def test_sparse_gradients(optimizer):
    table, target = nn.Embedding(20, 4, sparse=True), torch.zeros(20, 4).index_fill(0, torch.tensor([2, 5]), 3)
    optimizer = optimizer(table.parameters(), 0.3)
    proximal = te.Proximal(table, optimizer, count=2, steps=200, groups="input")
    for _ in range(200):
        rows = torch.randperm(20)[:10]
        optimizer.zero_grad()
        (table(rows) - target[rows]).square().sum().backward()
        optimizer.step()
    assert proximal.support()["weight"].nonzero().flatten().tolist() == [2, 5]


@in_every_mode
@pytest.mark.parametrize("optimizer", [partial(optim.SGD, lr=0.01), partial(optim.Adam, lr=0.01, fused=True)])
def test_only_the_final_choice_synchronises(options, optimizer, device):
    run = Run(options, optimizer, lambda part: part.to(device))
    run.train(1)
    for steps in (15, 3):
        with no_default_device(), HostSyncs() as syncs, LikeCuda().watching() as cuda:
            run.train(steps)
        assert syncs.count == cuda.syncs == 0 and not cuda.refused
        run.train(1)


def tensors_within(thing, seen):
    """Those that it owns: the optimizer's state and the parameters are the caller's."""
    foreign = type | FunctionType | optim.Optimizer | nn.Parameter | RemovableHandle
    if id(thing) in seen or isinstance(thing, foreign):
        return []
    seen.add(id(thing))
    if isinstance(thing, torch.Tensor):
        return [thing]
    return [tensor for part in gc.get_referents(thing) for tensor in tensors_within(part, seen)]


@pytest.mark.parametrize("steps", [5, 20])
def test_keeps_at_most_a_bit_for_each_weight(steps):
    run = Run(MODES["count"])
    size = len(run.train(steps))
    assert 0 < sum(tensor.nbytes for tensor in tensors_within(run.proximal, set())) < size / 8 + 50


@pytest.mark.slow
@pytest.mark.parametrize("how", ["its own kernel", "the optimizer's step"])
def test_compiled_gives_the_same_run_without_recompiling(how):
    torch.compiler.reset()
    optimizer = partial(optim.Adam, lr=0.01, eps=1e-4)
    run = Run(MODES["count"], optimizer, lambda part: part.double())
    if how == "its own kernel":
        run.proximal.compile()
    else:
        run.optimizer.step = torch.compile(run.optimizer.step, backend="eager")
    run.train(3)
    with torch.compiler.set_stance("fail_on_recompile"):
        found = run.train(17)
    assert_close(found, Run(MODES["count"], optimizer, lambda part: part.double()).train(20), rtol=0, atol=1e-4)


@pytest.mark.parametrize("optimizer", [optim.LBFGS, optim.Rprop])
def test_optimizers_without_a_step_size_warn(optimizer):
    with pytest.warns(UserWarning, match=f"{optimizer.__name__} are not in proportion"):
        Run(MODES["lam"], optimizer)


@in_every_mode
@pytest.mark.parametrize("optimizer", [optim.Adam, optim.NAdam])
def test_chunks_change_nothing(options, optimizer, monkeypatch):
    """The tensors are first joined into one chunk, and then cut into many."""
    optimizer = partial(optimizer, lr=0.01, eps=1e-4)
    joined = Run(options, optimizer, lambda part: part.double()).train(20)
    monkeypatch.setattr("torch_enz._utils._chunks._ON_CPU", 800)
    assert_close(Run(options, optimizer, lambda part: part.double()).train(20), joined, rtol=0, atol=1e-5)


@in_every_mode
def test_an_average_gets_the_zeros(options):
    run = Run(options)
    average = optim.swa_utils.AveragedModel(run.model)
    for _ in range(20):
        zeros = run.train(1) == 0
        average.update_parameters(run.model)
    before = flat(weights(average)).detach()
    run.proximal.apply_to(average)
    assert torch.equal(flat(weights(average)), before * ~zeros) and before[zeros].any()
    if "count" in options:  # the choice is final, and outlives the model's own zeros
        nn.utils.vector_to_parameters(before + 1, weights(run.model))
        run.proximal.apply_to(run.model)
        assert torch.equal(run.train(0) == 0, zeros)
    with pytest.raises(ValueError, match=r"must be a torch.nn.Module"):
        run.proximal.apply_to(average.parameters())


def test_a_count_that_spans_layers_by_mistake_warns():
    with pytest.warns(UserWarning, match=r'shared by 3 layers.*include="0.weight"'):
        Run({"count": 3, "steps": 9, "groups": "input"})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Run({"count": 3, "steps": 9, "groups": "input", "include": ["0", "3"]})


def test_format_1_opens_whole():
    """The stored format, written out. It must load in every later release."""
    search = {
        "scale": 2.0,
        "left": 2.0,
        "controller.unit": 0.5,
        "controller.integral": 1.0,
        "controller.strength": 0.25,
    }
    state = {"format_version": 1, "count": 2, "steps": 10, "lengths": [4], "step": 9}
    state |= {"search": {key: torch.tensor(value) for key, value in search.items()}}
    state |= {"kept": [torch.tensor([0b1010], dtype=torch.uint8)]}
    w = torch.ones(4, requires_grad=True)
    optimizer = optim.SGD([w], 0.1)
    proximal = te.Proximal(w, optimizer, count=2, steps=10)
    proximal.load_state_dict(state)
    stored = proximal.state_dict()
    assert_close({key: stored[key] for key in state}, state | {"format_version": 2})
    optimizer.step()
    assert w.tolist() == [0, 1, 0, 1]


def test_a_subclass_that_inherits_its_step_is_accepted():
    subclass = type("Configured", (optim.Adam,), {})
    assert torch.equal(Run(MODES["count"], partial(subclass, lr=0.01)).train(5), Run(MODES["count"]).train(5))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either lam, or count"),
        ({"lam": 1, "count": 3, "steps": 9}, "lam and count"),
        ({"lam": 1, "steps": 9}, "steps is used only with count"),
        ({"count": 3}, "count needs steps"),
        ({"lam": -1}, "lam must be"),
        ({"count": 0, "steps": 9}, "count must be from 1"),
        ({"count": 26, "steps": 9, "groups": "output"}, "count must be from 1 to 25"),
        ({"count": 0.1, "steps": 9}, "count must be an integer"),
        ({"lam": 1, "groups": "rows"}, "groups must be None"),
        ({"lam": 1, "groups": [0, 0, 1, 1]}, "each of the 8 inputs of the parameter 3.weight"),
        ({"lam": 1, "groups": [0, 0, 1, float("nan")], "include": "0"}, "NaN"),
        ({"lam": 1, "penalty": te.ENZPenalty()}, "SeparablePenalty"),
        ({"lam": 1, "penalty": te.L1Penalty(dim=0)}, "dim=None"),
        ({"lam": 1, "penalty": te.L1Penalty(eps=0.1)}, "eps=0"),
        ({"lam": 1, "include": "head"}, "matches no parameter"),
    ],
)
def test_bad_settings_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        Run(options)


def test_weights_that_cannot_be_shrunk_are_named():
    model = nn.Sequential(nn.Linear(3, 3), nn.utils.parametrizations.weight_norm(nn.Linear(3, 3)))
    optimizer, complex_weight = optim.SGD(model[1].parameters()), torch.ones(3, dtype=torch.cfloat)
    for target, options, words in [
        (model, {"include": "0"}, "does not train 1 .* 0.weight"),
        (model, {"include": "1"}, "normalises"),
        (model.parameters(), {"exclude": "0"}, "include and exclude need a model"),
        (model.named_parameters(), {}, "iterable of tensors, got tuple"),
        (complex_weight, {}, "complex64"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            te.Proximal(target, optimizer, lam=1, **options)
