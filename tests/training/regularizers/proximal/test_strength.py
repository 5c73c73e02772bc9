"""With a strength, the fixed points are the minimisers of loss + strength · penalty."""

from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.testing import assert_close

import torch_enz as te

OPTIMIZERS = {
    "SGD": partial(optim.SGD, lr=0.3),
    "momentum": partial(optim.SGD, lr=0.1, momentum=0.8),
    "Nesterov": partial(optim.SGD, lr=0.1, momentum=0.8, nesterov=True),
    "dampening": partial(optim.SGD, lr=0.3, momentum=0.8, dampening=0.5),
    "Adam": partial(optim.Adam, lr=0.03),
    "AMSGrad": partial(optim.Adam, lr=0.02, amsgrad=True, eps=0.1, fused=True),
    "AdamW": partial(optim.AdamW, lr=0.03, weight_decay=0, betas=(0.8, 0.99)),
    "RMSprop": partial(optim.RMSprop, lr=0.02, eps=0.05),
    "centered RMSprop": partial(optim.RMSprop, lr=0.02, momentum=0.5, centered=True, eps=0.2),
    "Adagrad": partial(optim.Adagrad, lr=0.5, lr_decay=1e-3),
}


def regression(seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(100, 12, dtype=torch.float64, generator=generator) * torch.linspace(0.6, 1.6, 12)
    y = x[:, :4] @ x.new_tensor([1.5, -1, 0.6, 0.4]) + 0.3 * torch.randn(100, dtype=x.dtype, generator=generator)
    return x, y


class Clipped(optim.Adam):
    def step(self, closure=None):
        nn.utils.clip_grad_norm_(self.param_groups[0]["params"], 0.1)
        return super().step(closure)


MEASURED = {
    "NAdam": partial(optim.NAdam, lr=0.02),
    "Adamax": partial(optim.Adamax, lr=0.03),
    "Adafactor": partial(optim.Adafactor, lr=0.05),
    "a subclass": partial(Clipped, lr=0.02),
}


def minimise(loss, weights, optimizer, steps=800, **options):
    optimizer = OPTIMIZERS[optimizer]([weights.requires_grad_()])
    te.Proximal(weights, optimizer, **options)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(weights).backward()
        optimizer.step()
    return weights.detach()


def assert_same_fit(found, expected):
    expected = torch.as_tensor(expected).view_as(found)
    assert_close(found, expected, rtol=0, atol=1e-4)
    assert torch.equal(found == 0, expected == 0) and 0 < found.count_nonzero() < found.numel()


@pytest.mark.parametrize(
    ("optimizer", "seed"),
    [(name, 0) for name in OPTIMIZERS] + [(name, seed) for name in ("SGD", "Adam") for seed in (1, 2)],
)
def test_is_the_lasso(optimizer, seed):
    linear_model, (x, y) = pytest.importorskip("sklearn.linear_model"), regression(seed)
    expected = linear_model.Lasso(0.1, fit_intercept=False, tol=1e-12).fit(x.numpy(), y.numpy()).coef_
    options = {"lam": 0.1, "penalty": te.L1Penalty()}
    assert_same_fit(
        minimise(lambda w: (x @ w - y).square().mean() / 2, x.new_zeros(12), optimizer, **options), expected
    )


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("name", MEASURED)
def test_measured_step_sizes_give_the_lasso(name, noise):
    """Without the penalty, or at twice its strength, the weights would be over 0.1 from it."""
    linear_model, (x, y) = pytest.importorskip("sklearn.linear_model"), regression()
    expected = torch.tensor(linear_model.Lasso(0.1, fit_intercept=False).fit(x.numpy(), y.numpy()).coef_)
    w = x.new_full((12,), 0.3, requires_grad=True)
    optimizer = MEASURED[name]([w])
    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, 700)
    te.Proximal(w, optimizer, lam=0.1, penalty=te.L1Penalty())
    for _ in range(700):
        w.grad = x.T @ (x @ w.detach() - y) / len(x) + noise * torch.randn_like(w)
        optimizer.step()
        schedule.step()
    assert_close(w.detach(), expected, rtol=0, atol=0.06 if noise else 0.02)
    assert noise or torch.equal(w == 0, expected == 0)


@pytest.mark.filterwarnings("ignore:.*penalty")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("optimizer", ["momentum", "Adam"])
def test_is_l1_logistic_regression(optimizer, seed):
    linear_model, (x, y) = pytest.importorskip("sklearn.linear_model"), regression(seed)
    labels = (y > 0).double()
    model = linear_model.LogisticRegression(
        C=1 / 4, l1_ratio=1, solver="saga", fit_intercept=False, tol=1e-10, max_iter=10_000, random_state=0
    )
    if model.get_params().get("penalty") == "l2":  # before scikit-learn 1.8, l1_ratio alone did not choose L1
        model.set_params(penalty="elasticnet")
    options = {"lam": 4 / len(x), "penalty": te.L1Penalty()}
    found = minimise(
        lambda w: binary_cross_entropy_with_logits(x @ w, labels), x.new_zeros(12), optimizer, 1200, **options
    )
    assert_same_fit(found, model.fit(x.numpy(), labels.numpy()).coef_)


@pytest.mark.parametrize("optimizer", ["SGD", "Adam", "AMSGrad", "Adagrad"])
def test_groups_give_the_multitask_lasso(optimizer):
    """The targets' scales differ, so the step sizes within a group do too."""
    linear_model, (x, y) = pytest.importorskip("sklearn.linear_model"), regression()
    targets = torch.stack([y, 0.1 * x[:, 0] - 0.05 * y, x[:, 1] + 0.3 * x[:, 2]], 1)
    expected = linear_model.MultiTaskLasso(0.1, fit_intercept=False, tol=1e-12).fit(x.numpy(), targets.numpy()).coef_

    def loss(w):
        return (x @ w.T - targets).square().sum(1).mean() / 2

    options = {"lam": 0.1, "penalty": te.L1Penalty(), "groups": "input"}
    assert_same_fit(minimise(loss, x.new_zeros(3, 12), optimizer, **options), expected)


class Saturating(te.SeparablePenalty):
    def cost(self, z):
        return z / (1 + z)

    def cost_slope(self, z):
        return 1 / (1 + z) ** 2


@pytest.mark.parametrize("optimizer", ["momentum", "AMSGrad"])
@pytest.mark.parametrize("labels", [None, [0, 1, 1, 2, 3, 3, 3, 4, 5, 5, 6, 6]], ids=["weights", "groups"])
@pytest.mark.parametrize(
    "penalty",
    [
        te.UnnormalizedEntropyPenalty(1.0),
        te.UnnormalizedEntropyPenalty(2.0, alpha=0.8),
        te.LogSumPenalty(0.5),
        Saturating(0.5),
    ],
    ids=["entropy", "order 0.8", "log-sum", "a user's own"],
)
def test_ends_at_a_stationary_point(penalty, labels, optimizer):
    x, y = regression()

    def loss(w):
        return (x @ w - y).square().mean() / 2

    w = minimise(loss, x.new_zeros(12), optimizer, 400, lam=0.04, penalty=penalty, groups=labels).requires_grad_()
    index = torch.tensor(labels or range(12))
    sizes = torch.stack([w[index == label].norm() for label in index.unique()])
    (gradient,) = torch.autograd.grad(loss(w) + 0.04 * penalty(sizes), w)
    assert w[:4].all() and (w == 0).sum() >= 3 and gradient[w != 0].abs().max() < 1e-4


@pytest.mark.parametrize("scale", [0.5, torch.tensor([0.5]), "l2", "max"])
def test_one_step_is_the_penaltys_prox(scale):
    """A rule for the scale sees all the tensors as one vector."""
    parts, penalty = [torch.randn(40, requires_grad=True) for _ in range(2)], te.LogSumPenalty(scale)
    expected, optimizer = penalty.prox(torch.cat(parts).detach(), 0.1 * 3), optim.SGD(parts, 0.1)
    te.Proximal(parts, optimizer, lam=3, penalty=penalty)
    optimizer.step()
    assert_close(torch.cat(parts), expected)


@pytest.mark.parametrize("group", [None, "input"])
def test_a_layer_without_a_gradient_yet_is_not_erased(group):
    model = nn.Sequential(nn.Linear(6, 8), nn.Linear(8, 1))
    nn.init.zeros_(model[1].weight)
    before, optimizer = model[0].weight.detach().clone(), optim.Adam(model.parameters(), 1e-3)
    te.Proximal(model, optimizer, lam=1e-3, penalty=te.L1Penalty(), groups=group)
    model(torch.randn(4, 6)).sum().backward()
    optimizer.step()
    assert 0 < (model[0].weight - before).abs().max() < 3e-3


@pytest.mark.parametrize("group", [None, "output"])
@pytest.mark.parametrize("optimizer", ["momentum", "Adam"])
def test_a_strength_of_zero_changes_nothing(optimizer, group):
    x, y = regression()
    x[:, 5] = 0

    def loss(w):
        return (x @ w.T - y[:, None]).square().mean()

    plain = x[:3].clone().requires_grad_()
    found = minimise(loss, x[:3].clone(), optimizer, 5, lam=0, groups=group)
    optimizer = OPTIMIZERS[optimizer]([plain])
    for _ in range(5):
        optimizer.zero_grad()
        loss(plain).backward()
        optimizer.step()
    assert torch.equal(found, plain)


def test_each_parameter_group_has_its_own_scheduled_rate():
    slow, fast, frozen = (torch.ones(3, requires_grad=True) for _ in range(3))
    optimizer = optim.SGD([{"params": [slow, frozen]}, {"params": [fast], "lr": 0.2}], 0.1)
    te.Proximal([slow, fast, frozen], optimizer, lam=1, penalty=te.L1Penalty())
    schedule = optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    frozen.requires_grad_(False)
    for _ in range(2):
        optimizer.step()
        schedule.step()
    assert_close(torch.stack([slow, fast, frozen])[:, 0], torch.tensor([1 - 0.1 - 0.05, 1 - 0.2 - 0.1, 1]))
