import math

import pytest
import torch
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import gradient
from tests.penalties.test_penalties import ALL

PENALTIES = ALL | {f"logits {a}": lambda a=a, **k: te.RenyiPenalty(a, logits=True, **k) for a in (0, 0.5, 1, math.inf)}
MASK = torch.tensor([[True, True, False], [True, False, False]])


def padded():
    x = torch.randn(2, 3, 5)
    x[~MASK] = torch.tensor([math.nan, math.inf, -math.inf])[:, None]
    return x


@pytest.mark.parametrize("make", PENALTIES.values(), ids=PENALTIES)
@pytest.mark.parametrize("options", [{"dim": -1}, {"dim": 2, "reduction": "sum"}, {}], ids=["mean", "sum", "whole"])
def test_padding_has_no_part(make, options):
    x = padded()
    penalty = make(**options)
    real = x[MASK][None]
    assert_close(penalty(x, mask=MASK), penalty(real))
    for slope in (gradient(lambda v: penalty(v, MASK), x), torch.func.grad(penalty)(x, MASK)):
        assert_close(slope[MASK], gradient(penalty, real)[0])
        assert not slope[~MASK].any()
    assert penalty(x, MASK & False) == 0
    assert not gradient(lambda v: penalty(v, MASK & False), x).any()


@pytest.mark.parametrize("dim", [None, -1])
def test_smoothing_does_not_bring_padding_back(dim):
    x = padded()
    penalty = te.ENZPenalty(eps=0.5, dim=dim)
    assert_close(penalty(x, MASK), penalty(x[MASK]))


@pytest.mark.parametrize("logits", [False, True])
def test_a_real_nan_shows(logits):
    x = padded()
    x[0, 0, 0] = math.nan
    penalty = te.ENZPenalty(dim=-1, logits=logits, reduction="none")
    assert penalty(x, MASK).isnan().nonzero().tolist() == [[0, 0]]
    assert not penalty(x, MASK)[~MASK].any()
    assert gradient(lambda v: penalty(v, MASK), x)[0, 0, 0].isnan()


def test_padded_attention_with_one_mask_for_all_heads():
    attention = torch.randn(2, 4, 3, 3).softmax(-1)
    assert_close(
        te.ENZPenalty(dim=-1)(attention, MASK[:, None]), te.enz(attention, dim=-1).transpose(1, 2)[MASK].mean()
    )


TAKERS = [te.L1Penalty(dim=-1), te.TargetPenalty(2, 10), te.SingularValues(), te.Usage(window=0)]


@pytest.mark.parametrize("module", TAKERS, ids=lambda module: type(module).__name__)
def test_other_conventions_are_read_rightly_or_refused(module):
    x = torch.rand(2, 3, 5)
    for same in (MASK.long(), MASK.half(), 2 * MASK, MASK.numpy()):
        assert_close(module(x, same), module(x, MASK))
    for wrong in (MASK.float().log(), -1e9 * ~MASK, torch.where(MASK, 7, -100), MASK / 2):
        with pytest.raises(ValueError, match="mask == 0"):
            module(x, wrong)
    with pytest.raises(ValueError, match=r"shape \(2, 3\)"):
        module(x, MASK[0])
