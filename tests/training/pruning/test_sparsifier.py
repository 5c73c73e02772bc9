import copy
import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import no_default_device
from tests.training.models import Run, convolutional, flat, transformer, weights


@pytest.fixture(params=[convolutional, transformer])
def make(request):
    return request.param


@pytest.mark.parametrize(("sparsity", "steps"), [(0.9, 30), (0.99, 1), (0.5, 3), (0, 5)])
def test_ends_plain_at_the_exact_fraction(make, sparsity, steps, device):
    run = Run(make, sparsity, steps, device)
    with no_default_device():
        run.train(steps)
    for more in (0, 3):
        values = flat(weights(run.train(more).model))
        assert (values == 0).sum() == round(sparsity * len(values))
    assert all(w.any() for w in weights(run.model))
    make()[0].load_state_dict(copy.deepcopy(run.model).state_dict())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64, torch.complex64])
@pytest.mark.parametrize("pattern", ["unstructured", "2:4", "channel"])
def test_other_dtypes(dtype, pattern):
    model = nn.Sequential(nn.Linear(8, 8, dtype=dtype), nn.Linear(8, 4, dtype=dtype))
    optimizer, sparsifier = torch.optim.SGD(model.parameters(), 0.01), te.Sparsifier(model, 0.5, 8, pattern=pattern)
    for _ in range(8):
        optimizer.zero_grad()
        (model(torch.randn(4, 8, dtype=dtype)).abs().mean() + sparsifier.penalty()).backward()
        optimizer.step()
        sparsifier.step()
    assert sparsifier.current_sparsity() == 0.5 and flat(weights(model)).isfinite().all()


def test_tied_and_frozen_weights():
    model = Run(transformer).train(30).model
    assert model.head.weight is model.embedding.weight and not model.head.weight.all()
    assert torch.equal(model.frozen.weight, Run(transformer).model.frozen.weight)


def test_equal_weights_still_give_the_exact_fraction():
    model = nn.Linear(10, 10)
    nn.init.ones_(model.weight)
    te.Sparsifier(model, 0.37, 1).step()
    assert (model.weight == 0).sum() == 37


def test_a_loop_that_adds_the_penalty_adds_nothing(make):
    penalty = Run(make).train(10).sparsifier.penalty()
    penalty.backward()
    assert penalty == 0 and penalty.ndim == 0


def test_channels():
    model = Run(convolutional, 0.5, pattern="channel").train(30).model
    for layer, left in ((model[0], 4), (model[3], 6), (model[5], 5)):
        alive = layer.weight.flatten(1) != 0
        assert alive.all(1).sum() == alive.any(1).sum() == left


def test_two_of_four(make):
    for weight in weights(Run(make, 0.5, pattern="2:4").train(30).model):
        assert ((weight.unflatten(1, (-1, 4)) != 0).sum(2) == 2).all()


@pytest.mark.parametrize("stop", [0, 13, 28])
def test_resumes_exactly(make, stop):
    first, second, file = Run(make).train(stop), Run(make), io.BytesIO()
    torch.save([part.state_dict() for part in (first.model, first.optimizer, first.sparsifier)], file)
    states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for part, state in zip((second.model, second.optimizer, second.sparsifier), states):
        part.load_state_dict(state)
    assert_close(second.train(30 - stop).model.state_dict(), first.train(30 - stop).model.state_dict(), rtol=0, atol=0)


def test_format_1_opens_whole():
    """The stored format, written out. It must load in every later release."""
    tensors = {
        "strength": torch.tensor(0.25),
        "scale": torch.tensor(2.0),
        "observations": torch.tensor(3.0),
        "pruned.weight": torch.tensor([[True, False, False, False]]),
        "gradient_square.weight": torch.tensor([[0.5, 4.0, 1.0, 1.0]]),
        "pruned.scale": torch.ones(1, 1, 1, dtype=torch.bool),  # no weight any more
        "gradient_square.scale": torch.ones(1, 1, 1),
    }
    state = {"format_version": 1, "sparsity": 0.5, "steps": 100, "pattern": "unstructured", "tensors": tensors}
    model = nn.Linear(4, 1)
    model.scale = nn.Parameter(torch.ones(1, 1, 1))
    for step, zeros in ((10, [0, 3]), (82, [0, 3]), (85, [0])):
        model.weight.data = torch.tensor([[0.0, 1.0, -1.0, 0.5]])
        sparsifier = te.Sparsifier(model, 0.5, 100)
        sparsifier.load_state_dict({**state, "step": step})
        stored = sparsifier.state_dict()
        assert (stored["format_version"], stored["step"]) == (3, step)
        square = stored["tensors"]["gradient_ratio.weight"] * stored["tensors"]["gradient_square.weight"]
        assert_close(square, tensors["gradient_square.weight"])
        sparsifier = te.Sparsifier(model, 0.5, 100)
        sparsifier.load_state_dict(stored)
        for _ in range(step, 100):
            sparsifier.step()
        assert (model.weight[0] == 0).nonzero().flatten().tolist() == zeros and model.scale == 0


@pytest.mark.parametrize("version", [2, 3])
def test_formats_2_and_3_open_whole(version):
    """The stored format, written out. It must load in every later release."""
    tensors = {
        "pruned.weight": torch.tensor([[True, False]]),
        "gradient_square.weight": torch.tensor(3.0),
        "gradient_ratio.weight": torch.tensor([[0.5, 4.0]]),
        "reserve.weight": torch.tensor([[0.125, 0.5]]),
        "threshold.weight": torch.tensor([[0.125, 0.25]]),
    }
    state = {"format_version": version, "sparsity": 0.5, "steps": 100, "pattern": "unstructured", "step": 51}
    state |= {"initial_sparsity": 0.25, "settled": False}
    model = nn.Linear(2, 1)
    nn.init.constant_(model.weight, 2)
    sparsifier = te.Sparsifier(model, 0.5, 100)
    pull = {"pull.weight": torch.tensor([[0.0, 0.25]])} if version == 2 else {}
    sparsifier.load_state_dict({**state, "tensors": tensors | pull})
    stored = sparsifier.state_dict()
    assert_close(stored.pop("tensors"), tensors)
    assert stored == {**state, "format_version": 3}


def test_one_pruning_leaves_the_survivors_as_they_were():
    model = nn.Linear(10, 10)
    before = model.weight.detach().clone()
    te.Sparsifier(model, 0.5, 1).step()
    assert_close(model.weight, before * (before.abs() > before.abs().median()))


def test_a_state_that_does_not_fit_changes_nothing():
    run = Run(convolutional).train(5)
    before = run.sparsifier.state_dict()
    other = Run(convolutional).train(9).sparsifier.state_dict()
    misshapen = {**other, "tensors": {**other["tensors"], "pruned.5.weight": torch.ones(1)}}
    cases = {
        "format_version=4": {**other, "format_version": 4},
        "steps=7": {**other, "steps": 7},
        "shape": misshapen,
    }
    for message, state in {**cases, "other weights": Run(transformer).sparsifier.state_dict()}.items():
        with pytest.raises(ValueError, match=message):
            run.sparsifier.load_state_dict(state)
    assert_close(run.sparsifier.state_dict()["tensors"], before["tensors"])


def scaled(run, scaler):
    run.optimizer.zero_grad()
    scaler.scale(run.loss()).backward()
    scaler.step(run.optimizer)
    scaler.update()


def accumulated(run, scaler):
    run.optimizer.zero_grad()
    for _ in range(2):
        (run.loss() / 2).backward()
    run.optimizer.step()


def cleared_early(run, scaler):
    run.loss().backward()
    run.optimizer.step()
    run.optimizer.zero_grad()


@pytest.mark.parametrize("loop", [scaled, accumulated, cleared_early])
def test_other_loops_make_the_same_update(make, loop):
    run, scaler = Run(make), torch.amp.GradScaler("cpu")
    for _ in range(30):
        loop(run, scaler)
        run.sparsifier.step()
    assert_close(weights(run.model), weights(Run(make).train(30).model))


def test_an_overflowed_step_is_not_learnt_from(make):
    run = Run(make, steps=10).train(3)
    before = run.sparsifier.state_dict()["tensors"]
    weights(run.model)[0].grad.fill_(torch.inf)
    run.sparsifier.step()
    after = run.sparsifier.state_dict()["tensors"]
    assert all(torch.equal(after[name], before[name]) for name in before if name.startswith("gradient"))


def test_channels_last():
    run = Run(convolutional)
    run.model.to(memory_format=torch.channels_last)
    assert_close(weights(run.train(30).model), weights(Run(convolutional).train(30).model))


def test_compiles_once(make):
    torch.compiler.reset()
    run, graphs = Run(make), []
    run.sparsifier.penalty = torch.compile(
        run.sparsifier.penalty,
        fullgraph=True,
        backend=lambda graph, inputs: graphs.append(graph) or graph.forward,
    )
    assert_close(weights(run.train(30).model), weights(Run(make).train(30).model), atol=1e-3, rtol=0)
    assert len(graphs) == 1


def test_a_deep_copy_runs_on_its_own(make):
    run = Run(make).train(9)
    twin = copy.deepcopy(run)
    assert_close(weights(twin.train(21).model), weights(run.train(21).model))


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"sparsity": 99}, "fraction"),
        ({"steps": 0}, "steps"),
        ({"pattern": "2:4"}, "0.5"),
        ({"pattern": "rows"}, "pattern"),
    ],
)
def test_bad_arguments_are_named(options, word):
    with pytest.raises(ValueError, match=word):
        Run(convolutional, **options)
