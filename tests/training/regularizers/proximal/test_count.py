"""With a count, the run ends with exactly that many nonzeros, and with the right ones."""

import warnings
from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.nn.functional import one_hot

import torch_enz as te
from tests.training.models import convolutional, flat, transformer, weights

pytestmark = pytest.mark.filterwarnings("error:Proximal")


def fit(target, loss, optimizer=None, steps=400, **options):
    parameters = target.parameters() if isinstance(target, nn.Module) else [target]
    optimizer = (optimizer or partial(optim.Adam, lr=0.02, fused=True))(parameters)
    proximal = te.Proximal(target, optimizer, steps=steps, **options)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    return proximal


def places(mask):
    return mask.nonzero().flatten().tolist()


@pytest.mark.parametrize(
    "optimizer",
    [
        partial(optim.SGD, lr=0.05),
        partial(optim.SGD, lr=0.01, momentum=0.9, weight_decay=1e-4),
        partial(optim.AdamW, lr=0.01),
        partial(optim.RMSprop, lr=0.005),
        partial(optim.Adagrad, lr=0.1),
        partial(optim.Adadelta),
    ],
    ids=["SGD", "momentum", "AdamW", "RMSprop", "Adagrad", "Adadelta"],
)
def test_finds_the_inputs_of_a_nonlinear_function(optimizer):
    model = nn.Sequential(nn.Linear(20, 32), nn.ReLU(), nn.Linear(32, 1))

    def loss():
        x = torch.randn(128, 20)
        x[:, 0] = 0  # a constant column never has a gradient
        return (model(x)[:, 0] - x[:, 3] * x[:, 11] - x[:, 17]).square().mean()

    proximal = fit(model, loss, optimizer, 600, count=3, groups="input", include="0")
    assert places(proximal.support()["0.weight"]) == places(model[0].weight.any(0)) == [3, 11, 17]


@pytest.mark.parametrize("factor", [1e-4, 1, 1e4])
def test_ends_at_least_squares_on_the_true_support_whatever_the_losss_units(factor):
    x, truth, w = torch.randn(80, 60), torch.zeros(60), torch.zeros(60, requires_grad=True)
    truth[[4, 9, 30, 31]] = torch.tensor([2, -1, 0.5, 1])
    y = x @ truth + 0.1 * torch.randn(80)
    fit(w, lambda: factor * (x @ w - y).square().mean(), partial(optim.SGD, lr=0.1 / factor), count=4)
    assert places(w) == places(truth)
    torch.testing.assert_close(w[w != 0], torch.linalg.lstsq(x[:, truth != 0], y).solution, rtol=0, atol=1e-3)


@pytest.mark.skipif(not hasattr(optim, "Muon"), reason="this torch has no Muon")
def test_muon_finds_the_inputs():
    model = nn.Sequential(nn.Linear(20, 32, bias=False), nn.ReLU(), nn.Linear(32, 1, bias=False))

    def loss():
        x = torch.randn(128, 20)
        return (model(x)[:, 0] - x[:, 3].abs() - x[:, 17]).square().mean()

    fit(model, loss, partial(optim.Muon, lr=0.02), 300, count=2, groups="input", include="0")
    assert places(model[0].weight.any(0)) == [3, 17]


@pytest.mark.parametrize("copies", [(1,), (-2,), (1, 1)])
@pytest.mark.parametrize("network", [False, True])
def test_copies_of_an_input_take_one_place(network, copies):
    x = torch.randn(400, 12)
    y = x[:, :3] @ torch.tensor([3, 2, 0.5])
    x = torch.cat([x, x[:, :1] * torch.tensor(copies)], 1)
    layers = [nn.Linear(x.shape[1], 16), nn.ReLU(), nn.Linear(16, 1)] if network else [nn.Linear(x.shape[1], 1)]
    model = nn.Sequential(*layers)

    def loss():
        rows = torch.randint(400, (64,)) if network else slice(None)
        return (model(x[rows])[:, 0] - y[rows]).square().mean()

    fit(model, loss, steps=500, count=3, groups="input" if network else None, include="0")
    assert {1, 2} < set(places(model[0].weight.any(0))) and loss() < 0.02


@pytest.mark.parametrize("weights", [(1, 1, 0.3), (3, -3, 0.1)], ids=["equal effects", "a needed difference"])
def test_inputs_that_only_move_alike_both_stay(weights):
    x, w = torch.randn(400, 12), torch.zeros(12, requires_grad=True)
    if weights[1] < 0:
        x[:, 1] = x[:, 0] + 0.4 * x[:, 1]
    y = x[:, :3] @ torch.tensor(weights)
    fit(w, lambda: (x @ w - y).square().mean(), partial(optim.Adam, lr=0.05), 600, count=2)
    assert places(w) == [0, 1]


def test_the_one_hot_columns_of_a_variable_go_together():
    levels = {"colour": 3, "size": 2, "town": 6, "day": 7}
    x = torch.cat([one_hot(torch.randint(n, (600,))) for n in levels.values()], 1).float()
    labels = [name for name, n in levels.items() for _ in range(n)]
    counts = torch.poisson((x[:, 0] - x[:, 1] + x[:, 5:11] @ torch.linspace(-1, 1, 6)).exp())
    model = nn.Linear(18, 1)
    proximal = fit(model, lambda: nn.functional.poisson_nll_loss(model(x)[:, 0], counts), count=2, groups=labels)
    expected = [label in ("colour", "town") for label in labels]
    assert proximal.support()["weight"].tolist() == (model.weight[0] != 0).tolist() == expected


def test_labels_join_the_layers_that_read_one_input():
    model, x = nn.ModuleList([nn.Linear(6, 1), nn.Linear(6, 4)]), torch.randn(200, 6)

    def loss():
        return (model[0](x)[:, 0] + model[1](x).relu().sum(1) - x[:, 1] - x[:, 4].abs()).square().mean()

    fit(model, loss, count=2, groups=range(6))
    assert [places(layer.weight.any(0)) for layer in model] == [[1, 4], [1, 4]]


def test_labels_in_the_shape_of_the_weight():
    w, target = torch.zeros(4, 4, requires_grad=True), 0.1 * torch.randn(4, 4) + torch.eye(4)
    diagonals = torch.arange(4)[:, None] - torch.arange(4)
    proximal = fit(w, lambda: (w - target).square().sum(), count=1, groups=diagonals)
    assert torch.equal(w != 0, diagonals == 0) and torch.equal(proximal.support()["0"], diagonals == 0)


@pytest.mark.parametrize(("group", "count"), [(None, 301), ("output", 20), ("input", 33)])
@pytest.mark.parametrize("make", [convolutional, transformer])
def test_the_count_is_exact_and_stays(make, group, count):
    model, inputs, labels = make()
    optimizer = optim.Adam(model.parameters(), 0.01, fused=True)
    proximal = te.Proximal(model, optimizer, count=count, steps=100, groups=group)
    supports = []
    for _ in range(110):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*no nonzero weight in")  # eight rows do not need every layer
            optimizer.step()
        supports.append(flat(proximal.support().values()))
    assert supports[-1].sum() == count and torch.equal(supports[84], supports[-1])
    assert group or torch.equal(supports[-1], flat(weights(model)) != 0)


def test_a_count_of_everything_leaves_everything():
    w, target = torch.zeros(5, requires_grad=True), torch.tensor([3, 1, 0.1, -0.01, 1])
    fit(w, lambda: (w - target).square().sum(), partial(optim.SGD, lr=0.2), 100, count=5)
    torch.testing.assert_close(w.detach(), target, rtol=0, atol=1e-3)


def test_a_run_that_is_too_short_warns_and_still_has_the_count():
    model = nn.Linear(30, 30)
    with pytest.warns(RuntimeWarning, match="count=10.*Raise steps"):
        fit(model, lambda: model(torch.randn(8, 30)).square().mean(), partial(optim.SGD, lr=1e-9), 3, count=10)
    assert model.weight.count_nonzero() == 10


def test_too_few_weights_with_a_gradient_warn():
    w = torch.zeros(6, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="only 2 are nonzero for count=4"):
        fit(w, lambda: (w[:2] - 1).square().sum(), steps=50, count=4)


def test_an_emptied_layer_warns():
    model = nn.ModuleDict({"useful": nn.Linear(4, 1), "idle": nn.Linear(4, 1)})
    x = torch.randn(50, 4)
    with pytest.warns(RuntimeWarning, match="no nonzero weight in idle.weight"):
        fit(model, lambda: (model["useful"](x)[:, 0] - x.sum(1)).square().mean(), steps=200, count=4)


def test_a_diverged_run_warns():
    w = torch.ones(6, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="diverged"):
        fit(w, lambda: -(w * torch.nan).sum(), steps=10, count=4)
