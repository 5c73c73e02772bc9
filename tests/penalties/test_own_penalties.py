import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_enz as te


class LogSum(te.Penalty):
    def forward(self, x):
        return (1 + x.abs() / 0.3).log().sum()


class Doubled(te.L1Penalty):
    def forward(self, x):
        return 2 * super().forward(x)


def test_forward_gives_the_slope():
    x = torch.tensor([0.0, -1, 2])
    with torch.inference_mode():
        assert_close(LogSum().slope(x), 1 / (0.3 + x.abs()))
    assert Doubled().slope(x).tolist() == [2, 2, 2]


@pytest.mark.parametrize("solver", [te.ReweightedShrinkage, te.ReweightedLeastSquares])
def test_solvers_take_it_like_the_built_in_one(solver):
    A = torch.randn(12, 20, dtype=torch.float64)
    b = torch.stack([A[:, 3] - A[:, 7], 2 * A[:, 0]])
    own, built_in = (solver(lam=0.05, penalty=penalty)(A, b).x for penalty in (LogSum(), te.LogSumPenalty(0.3)))
    assert_close(own, built_in, rtol=0, atol=1e-3)


@pytest.mark.parametrize("own", [LogSum(), LogSum().forward], ids=["module", "function"])
@pytest.mark.parametrize("options", [{}, {"per_layer": True}, {"groups": "input"}])
def test_model_penalty_takes_any_callable(own, options):
    model = nn.Sequential(nn.Linear(4, 5), nn.Linear(5, 2))
    values = [te.ModelPenalty(model, penalty, **options)() for penalty in (own, te.LogSumPenalty(0.3))]
    assert_close(*values)
    assert_close(*(torch.autograd.grad(value, [layer.weight for layer in model]) for value in values))


def test_a_replaced_forward_is_not_bypassed():
    layer = nn.Linear(4, 5)
    assert_close(te.ModelPenalty(layer, Doubled())(), 2 * layer.weight.abs().sum())


def test_the_folders_export_their_classes():
    assert te.penalties.ENZPenalty is te.ENZPenalty and te.penalties.Usage is te.Usage
    assert te.operators.FiniteDifference is te.FiniteDifference


@pytest.mark.parametrize(("dtype", "start"), [(torch.uint8, 200), (torch.int32, 2**30), (torch.int64, 2**60)])
def test_differences_of_integers_are_exact(dtype, start):
    x = (start + torch.tensor([7, 0, 1, 3])).to(dtype)
    assert te.FiniteDifference("neumann", ndim=1)(x).tolist() == [[-7, 1, 2, 0]]


def test_differences_with_a_shape_take_flat_images():
    A = te.FiniteDifference(shape=(4, 4))
    x = torch.randn(3, 16)
    assert_close(A(x).flatten(), A(x.view(3, 4, 4)).flatten())
