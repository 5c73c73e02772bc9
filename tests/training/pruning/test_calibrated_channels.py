"""``calibrate`` with ``pattern="channel"``, and then ``compact``."""

import copy
import io
from itertools import combinations

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_enz as te
from tests.training.pruning.test_calibration import correlated, error
from tests.training.pruning.test_compaction import Tangle

pytest.importorskip("torch_pruning")


def compacted(dense, batches, sparsity=0.5, **options):
    model = copy.deepcopy(dense).eval()
    sparsifier = te.Sparsifier(model, sparsity, 1, pattern="channel", example_inputs=batches[0], **options)
    sparsifier.calibrate(batches)
    return sparsifier.compact(), sparsifier


def test_the_units_are_nearly_the_best_of_all_subsets():
    dense, x = nn.Sequential(nn.Linear(6, 10), nn.Tanh(), nn.Linear(10, 4)), 2 * torch.randn(500, 6)
    with torch.no_grad():
        hidden, y = dense[:2](x), dense(x)
    misfits = []
    for units in combinations(range(10), 5):
        design = torch.cat([hidden[:, units], torch.ones(500, 1)], 1)
        misfits.append((design @ torch.linalg.lstsq(design, y).solution - y).square().sum())
    small, _ = compacted(dense, x.split(100))
    assert small[0].out_features == 5 and (small(x) - y).square().sum() < 1.05 * sorted(misfits)[2]


def with_twins(layer, *others):
    """The second half of its channels become copies of the first."""
    for module in (layer, *others):
        for tensor in (tensor for tensor in module.state_dict().values() if tensor.ndim):
            tensor[len(tensor) // 2 :] = tensor[: len(tensor) // 2]
    return layer


class Gated(nn.Module):
    def __init__(self):
        super().__init__()
        self.gate, self.up, self.down = with_twins(nn.Linear(8, 12)), with_twins(nn.Linear(8, 12)), nn.Linear(12, 8)

    def forward(self, x):
        return self.down(nn.functional.silu(self.gate(x)) * self.up(x))


class Residual(nn.Module):
    """Two layers read the stream, and neither has a bias."""

    def __init__(self):
        super().__init__()
        self.stem, self.inner = (nn.Conv2d(inputs, 8, 3, padding=1, bias=False) for inputs in (4, 8))
        self.norm, self.head = nn.BatchNorm2d(8), nn.Conv2d(8, 3, 1, bias=False)
        self.norm.running_mean.normal_()
        with_twins(self.stem, self.inner, self.norm)

    def forward(self, x):
        x = self.stem(x).relu()
        return self.head(x + self.norm(self.inner(x)).relu())


@pytest.mark.parametrize(("make", "shape"), [(Gated, (400, 8)), (Residual, (40, 4, 6, 6))])
def test_one_of_each_two_equal_channels_goes_for_nothing(make, shape):
    dense, x = make().eval(), torch.randn(shape)
    small, _ = compacted(dense, x.split(len(x) // 4))
    assert sum(map(torch.numel, small.parameters())) < 0.52 * sum(map(torch.numel, dense.parameters()))
    first = next(small.parameters())
    assert len(first.unique(dim=0)) == len(first)
    assert error(small, dense, torch.randn(shape)) < 0.08  # the damping's bias


@pytest.mark.parametrize("normalised", [False, True])
def test_a_constant_channel_goes_into_the_bias_or_the_normalisation(normalised):
    layers = [nn.Conv1d(4, 4, 1), nn.Conv1d(4, 3, 1, bias=not normalised), *[nn.BatchNorm1d(3)] * normalised]
    dense, x = nn.Sequential(*layers).eval(), torch.randn(30, 4, 10)
    dense[0].weight.data[2] = 0
    dense[0].bias.data[2] = 50
    assert_close(compacted(dense, [x], 0.25)[0](x), dense(x), atol=1e-3, rtol=0)


def test_every_kind_of_coupling_keeps_more_than_under_magnitudes_and_is_reloaded():
    dense, x = Tangle().eval(), correlated(600, 48).view(600, 3, 4, 4)
    with pytest.warns(UserWarning, match=r"pruned them as they are: side\.2\.weight\."):
        small, sparsifier = compacted(dense, x[:500].split(100))
    fresh = te.Sparsifier(plain := copy.deepcopy(dense), 0.5, 1, pattern="channel", example_inputs=x[:2])
    fresh.step()
    assert error(small, dense, x[500:]) < 0.5 * error(plain, dense, x[500:])

    torch.save(sparsifier.state_dict(), file := io.BytesIO())
    fresh = te.Sparsifier(Tangle(), 0.5, 1, pattern="channel", example_inputs=x[:2])
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    (again := fresh.compact().eval()).load_state_dict(small.state_dict())
    assert torch.equal(again(x), small(x)) and file.tell() < 2500
    other = te.Sparsifier(Gated(), 0.5, 1, pattern="channel", example_inputs=torch.ones(2, 8))
    with pytest.raises(ValueError, match="other sets of channels"):
        other.load_state_dict(sparsifier.state_dict())


def test_single_zeros_stay():
    dense, x = nn.Sequential(nn.Linear(8, 12), nn.Tanh(), nn.Linear(12, 6)), correlated(300, 8)
    dense[2].weight.data[:3, ::2] = 0
    model = compacted(dense, [x])[1]._model
    assert not model[2].weight[:3, ::2].any() and model[2].weight[3:].any(0).sum() == 6


@pytest.mark.filterwarnings("error:from_pretrained", "error:calibrate")
@pytest.mark.parametrize("family", ["GPT2", "Llama"])
def test_a_language_model_reloads_or_says_why_not(family, tmp_path):
    hf = pytest.importorskip("transformers")
    sizes = {"hidden_size": 32, "num_attention_heads": 4, "num_hidden_layers": 2, "vocab_size": 20}
    extra = {"intermediate_size": 40} if family == "Llama" else {}
    dense = hf.AutoModelForCausalLM.from_config(getattr(hf, f"{family}Config")(**sizes, **extra))
    tokens = torch.randint(20, (3, 4, 9))
    small, _ = compacted(dense, tokens, include="*.mlp")
    small.save_pretrained(tmp_path)
    assert_close(hf.AutoModelForCausalLM.from_pretrained(tmp_path)(tokens[0])[0], small(tokens[0])[0])
    with pytest.warns(UserWarning, match="from_pretrained cannot rebuild.*mlp"):
        compacted(dense, tokens, include="*.0.mlp")
