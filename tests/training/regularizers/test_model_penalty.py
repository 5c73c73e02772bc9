import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import HostSyncs, no_default_device
from tests.training.models import convolutional, flat, transformer, weights


@pytest.mark.parametrize("make", [convolutional, transformer])
@pytest.mark.parametrize("penalty", [None, te.ENZPenalty(), te.UnnormalizedEntropyPenalty(), te.L1Penalty()], ids=repr)
def test_equals_the_penalty_of_the_concatenation(make, penalty, device):
    model = make()[0].to(device)
    term, chosen = te.ModelPenalty(model, penalty), weights(model)
    with no_default_device(), HostSyncs() as syncs:
        value = term()
    expected = term.penalty(flat(chosen))
    assert_close(value, expected)
    assert_close(torch.autograd.grad(value, chosen), torch.autograd.grad(expected, chosen), atol=1e-4, rtol=1e-4)
    assert_close(te.ModelPenalty(model, penalty, per_layer=True)(), sum(map(term.penalty, chosen)))
    assert syncs.count == 0


def test_owns_nothing():
    model = convolutional()[0]
    keys = list(model.state_dict())
    model.term = te.ModelPenalty(model)
    assert list(model.state_dict()) == keys and not list(model.term.parameters())


def test_selection():
    model = convolutional()[0]

    def check(expected, **options):
        assert_close(te.ModelPenalty(model, te.L1Penalty(), **options)(), flat(expected).abs().sum())

    check([model[0].weight, model[3].weight], include=nn.Conv2d)
    check([model[3].weight], include=[nn.Conv2d, "5.w*"], exclude=["0", nn.Linear])
    check([model[5].weight, model[5].bias], include="5", biases=True)
    check(list(model.parameters()), biases=True, norms=True)
    with pytest.raises(ValueError, match="'conv' matches no parameter"):
        te.ModelPenalty(model, exclude="conv")
    with pytest.raises(ValueError, match="no weights"):
        te.ModelPenalty(nn.LayerNorm((3, 3)))


def test_groups():
    for layer, outputs, inputs in ((nn.Conv2d(3, 4, 2), 0, 1), (nn.ConvTranspose2d(3, 4, 2), 1, 0)):
        layer.weight.data[0] = 0
        for group, axis in (("output", outputs), ("input", inputs)):
            value = te.ModelPenalty(layer, te.ENZPenalty(), groups=group)()
            expected = te.enz(layer.weight.movedim(axis, 0).flatten(1).norm(dim=1))
            assert_close(value, expected)
            assert_close(torch.autograd.grad(value, layer.weight), torch.autograd.grad(expected, layer.weight))


def test_report():
    from torch.nn.utils import prune

    model = transformer()[0]
    prune.l1_unstructured(model.unused, "weight", 0.75)
    report = te.sparsity_report(model)
    row = next(row for row in report.layers if row.name == "unused.weight")
    assert (row.size, row.nonzeros, row.sparsity) == (16, 4, 0.75)
    assert row.efficiency == pytest.approx(te.decompose(model.unused.weight).efficiency.item(), rel=1e-5)
    assert report.total.size == sum(p.numel() for p in model.parameters() if p.ndim > 1)
    assert te.sparsity_report(model.state_dict()) == report
