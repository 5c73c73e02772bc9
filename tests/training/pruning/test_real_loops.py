"""Sparsifier where gradients are rare, clipped or sparse, and where models are already sparse or reparametrized."""

import copy
import gc
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations
from torch.testing import assert_close

import torch_enz as te
from tests.training.models import Run, convolutional, flat, weights


def train(model, sparsifier, loss, steps, optimizer=None):
    optimizer = optimizer or torch.optim.Adam(model.parameters(), 0.01)
    for step in range(steps):
        optimizer.zero_grad()
        (loss(step) + sparsifier.penalty()).backward()
        optimizer.step()
        sparsifier.step()


def fit(model, inputs=8):
    return lambda step: (model(torch.randn(16, inputs)) - 1).square().mean()


def test_a_pruned_weight_returns_when_the_task_needs_it():
    model, x = nn.Linear(4, 1, bias=False), torch.eye(4)
    model.weight.data = torch.tensor([[0.5, 0.4, 0.3, 0.0001]])
    sparsifier, optimizer = te.Sparsifier(model, 0.5, 300), torch.optim.SGD(model.parameters(), 0.1)
    for steps, goal in ((100, [0.5, 0.4, 0.3, 0.0]), (200, [0.5, 0.0, 0.0, 2.0])):
        assert model.weight[0, 3] < 0.001
        train(model, sparsifier, lambda _, y=goal: (model(x)[:, 0] - torch.tensor(y)).square().sum(), steps, optimizer)
    assert_close(model.weight, torch.tensor([goal]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("sparse", [False, True])
def test_rows_that_are_seldom_reached_keep_their_largest_values(sparse):
    table = nn.Embedding(40, 16, sparse=sparse)
    before = table.weight.detach().clone()
    optimizer = (torch.optim.SparseAdam if sparse else torch.optim.Adam)(list(table.parameters()), 0.01)

    def loss(step):  # rows 0 to 9 always, 10 to 19 once each, the rest never
        rows = torch.tensor([*range(10), *([10 + step // 20] if step % 20 == 0 else [])])
        return (table(rows) - before[rows] + 0.1 * torch.randn(len(rows), 16)).square().mean()

    train(table, te.Sparsifier(table, 0.5, 200), loss, 200, optimizer)
    live = table.weight != 0
    assert live[10:][before[10:].abs() > 1].all()
    assert_close(table.weight[20:], before[20:] * live[20:], atol=1e-4, rtol=0)
    assert_close(table.weight[10:20], before[10:20] * live[10:20], atol=0.3, rtol=0)


@pytest.mark.parametrize("tasks", [2, 5])
def test_tasks_taken_in_turn_keep_like_fractions(tasks):
    heads = nn.ModuleList(nn.Linear(8, 8) for _ in range(tasks))
    train(heads, te.Sparsifier(heads, 0.5, 200), lambda step: fit(heads[step % tasks])(step), 200)
    assert min(head.weight.count_nonzero() for head in heads) >= 12


@pytest.mark.parametrize(("pattern", "steps"), [("channel", 15), ("channel", 30), ("unstructured", 15)])
def test_emptied_filters_do_not_swell_the_gradient(pattern, steps):
    run = Run(convolutional, 0.5 if pattern == "channel" else 0.97, pattern=pattern).train(steps)
    run.model[1].bias.data.fill_(1)
    run.model.zero_grad()
    run.loss().backward()
    filters = run.model[0].weight
    empty = ~filters.flatten(1).any(1)
    assert empty.any() and not filters.grad[empty].any() and filters.grad[~empty].any()


def test_gradients_flow_again_when_the_weights_or_the_sparsifier_are_replaced():
    run = Run(convolutional).train(30)
    run.model.load_state_dict(convolutional()[0].state_dict())
    run.model.zero_grad()
    run.loss().backward()
    assert run.model[5].weight.grad.all()
    del run.sparsifier
    gc.collect()
    assert not any(p._post_accumulate_grad_hooks for p in run.model.parameters())


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("wrap", [parametrizations.weight_norm, nn.utils.weight_norm, parametrizations.spectral_norm])
def test_parametrized_layers_stay_finite_and_are_reported_as_used(wrap):
    model = nn.Sequential(wrap(nn.Linear(8, 12)), nn.Linear(12, 4))
    train(model, te.Sparsifier(model, 0.88, 30), fit(model), 30)
    assert fit(model.eval())(0).isfinite()
    used = flat([model[0].weight, model[1].weight])
    report = te.sparsity_report(model)
    assert (report.total.size, report.total.nonzeros) == (144, 17) and used.count_nonzero() == 17
    assert report.total.enz == pytest.approx(te.enz(used).item(), rel=1e-4)
    if wrap is not parametrizations.spectral_norm:
        assert te.sparsity_report(model.state_dict()).total.enz == pytest.approx(report.total.enz, rel=1e-4)


@pytest.mark.parametrize(
    ("wrap", "options", "word"),
    [
        (parametrizations.weight_norm, {"sparsity": 0.5, "pattern": "channel"}, "divide by 0"),
        (parametrizations.weight_norm, {"sparsity": 0.95}, "each of 8 slices"),
        (parametrizations.orthogonal, {"sparsity": 0.5}, "no zero"),
    ],
)
def test_parametrizations_that_cannot_work_are_refused(wrap, options, word):
    with pytest.raises(ValueError, match=word):
        te.Sparsifier(nn.Sequential(wrap(nn.Linear(8, 8)), nn.Linear(8, 1)), steps=9, **options)


def test_replaced_parameters_are_noticed():
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    calls = te.Sparsifier(model, 0.5, 9).step, te.ModelPenalty(model)
    model[1] = nn.Linear(4, 2)
    for call in calls:
        with pytest.raises(RuntimeError, match=r"1\.weight was replaced"):
            call()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
@pytest.mark.parametrize("options", [{}, {"pattern": "channel"}])
def test_a_copy_behaves_like_the_original(clone, options):
    run = Run(convolutional, 0.5, **options).train(9)
    runs = run, clone(run)
    for each in runs:
        for _ in range(21):
            each.optimizer.zero_grad()
            each.loss().backward()
            nn.utils.clip_grad_norm_(each.model.parameters(), 0.1)
            each.optimizer.step()
            each.optimizer.zero_grad()
            each.sparsifier.step()
    assert_close(*(weights(each.model) for each in runs), rtol=0, atol=0)


@pytest.mark.parametrize("pattern", ["unstructured", "channel", "2:4"])
def test_a_sparse_model_is_fine_tuned_with_its_zeros_held(pattern):
    run = Run(convolutional, 0.5, pattern=pattern).train(30)
    before = flat(weights(run.model)).clone()
    run.sparsifier = te.Sparsifier(run.model, 0.5, 20, pattern=pattern)
    after = flat(weights(run.train(20).model))
    assert torch.equal(after == 0, before == 0) and not torch.equal(after, before)


def test_a_sparse_model_goes_on_from_where_it_is():
    run = Run(convolutional, 0.8).train(30)
    with pytest.warns(UserWarning, match="80.0% zeros, more than asked"):
        te.Sparsifier(run.model, 0.5, 9)
    run.sparsifier = te.Sparsifier(run.model, 0.9, 60)
    fractions = [run.train(1).sparsifier.current_sparsity() for _ in range(60)]
    assert min(fractions) > 0.799 and fractions[-1] == pytest.approx(0.9, abs=1e-3)


def test_a_layer_that_starts_at_zero_still_trains():
    model, x = nn.Sequential(nn.Linear(8, 8, bias=False), nn.Linear(8, 2, bias=False)), torch.randn(64, 8)
    nn.init.zeros_(model[1].weight)
    train(model, te.Sparsifier(model, 0.2, 150), lambda _: (model(x) - x[:, :2]).square().mean(), 150)
    assert_close(model(x), x[:, :2], atol=0.05, rtol=0)


def test_apply_to():
    run = Run(convolutional)
    average = torch.optim.swa_utils.AveragedModel(run.model)
    run.train(30).sparsifier.apply_to(average)
    assert torch.equal(flat(weights(average)) == 0, flat(weights(run.model)) == 0)
    other = convolutional()[0][:5]
    with pytest.raises(ValueError, match=r"no 5\.weight"):
        run.sparsifier.apply_to(other)
    assert other[0].weight.all()
