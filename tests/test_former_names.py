"""The names that the manual no longer teaches keep working."""

import pytest
import torch
from torch import nn

import torch_enz as te


@pytest.mark.parametrize("operator", [te.operators.SubsampledDCT, te.operators.SubsampledFourier])
def test_size_is_shape(operator):
    x = torch.randn(6)
    assert torch.equal(operator(size=(2, 3), indices=[1, 4])(x), operator(shape=(2, 3), indices=[1, 4])(x))
    with pytest.raises(TypeError, match="give only shape"):
        operator(size=6, shape=6, indices=[1])


def test_strength_is_lam_and_group_is_groups():
    weight = torch.tensor([3.0, 4.0, 0.5], requires_grad=True)
    optimizer = torch.optim.SGD([weight], 1.0)
    te.Proximal(weight, optimizer, strength=1.0, group=[0, 0, 1], penalty=te.L1Penalty())
    weight.grad = torch.zeros(3)
    optimizer.step()
    assert weight.tolist() == pytest.approx([2.4, 3.2, 0])

    layer = nn.Linear(3, 2)
    term = te.ModelPenalty(layer, te.L1Penalty(), group="input")
    assert term().item() == pytest.approx(layer.weight.norm(dim=0).sum().item())
    target = te.TargetPenalty(2, 10)
    assert target.strength is target.lam
