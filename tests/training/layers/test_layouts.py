"""Each kind of layer under each pattern. What a channel is, is read off the layer's own outputs."""

import pytest
import torch
from torch import nn

import torch_enz as te

pytestmark = pytest.mark.filterwarnings("ignore:.*output layer", "error:these weights stay dense")


def gpt2_linear():
    return pytest.importorskip("transformers.pytorch_utils").Conv1D(12, 8)


def experts(family):
    transformers = pytest.importorskip("transformers", "5")
    module = pytest.importorskip(f"transformers.models.{family[0]}.modeling_{family[0]}")
    sizes = {"hidden_size": 8, "intermediate_size": 12, "num_local_experts": 3, "num_attention_heads": 2}
    layer = getattr(module, f"{family[1]}Experts")(getattr(transformers, f"{family[1]}Config")(**sizes))
    for parameter in layer.parameters():
        nn.init.normal_(parameter)
    return layer


def pruned(layer, pattern, **options):
    te.Sparsifier(layer, 0.5, 1, pattern=pattern, **options).step()
    return layer


# For each layer, its weights as (separate matrices, output channels, what else belongs to one, inputs).
KINDS = {
    "linear": (lambda: nn.Linear(8, 12), lambda m: [m.weight[None, :, None]]),
    "convolution": (lambda: nn.Conv1d(8, 12, 3), lambda m: [m.weight.mT[None]]),
    "grouped": (lambda: nn.Conv1d(8, 12, 3, groups=2), lambda m: [m.weight.mT.unflatten(0, (2, 6))]),
    "transposed": (lambda: nn.ConvTranspose1d(8, 12, 3), lambda m: [m.weight.permute(1, 2, 0)[None]]),
    "grouped transposed": (
        lambda: nn.ConvTranspose1d(8, 12, 3, groups=2),
        lambda m: [m.weight.unflatten(0, (2, 4)).permute(0, 2, 3, 1)],
    ),
    "GPT-2": (gpt2_linear, lambda m: [m.weight.T[None, :, None]]),
    "attention": (
        lambda: nn.MultiheadAttention(8, 2),
        lambda m: [m.in_proj_weight.view(1, 3, 8, 8).transpose(1, 2), m.out_proj.weight[None, :, None]],
    ),
    "LSTM": (
        lambda: nn.LSTM(12, 8),
        lambda m: [torch.cat([m.weight_ih_l0, m.weight_hh_l0], 1).view(1, 4, 8, 20).transpose(1, 2)],
    ),
    "GRU cell": (
        lambda: nn.GRUCell(12, 8),
        lambda m: [torch.cat([m.weight_ih, m.weight_hh], 1).view(1, 3, 8, 20).transpose(1, 2)],
    ),
    "Mixtral": (
        lambda: experts(("mixtral", "Mixtral")),
        lambda m: [m.gate_up_proj.view(3, 2, 12, 8).transpose(1, 2), m.down_proj[:, :, None]],
    ),
    "GPT-OSS": (
        lambda: experts(("gpt_oss", "GptOss")),
        lambda m: [m.gate_up_proj.mT.unflatten(1, (12, 2)), m.down_proj.mT[:, :, None]],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_pattern_follows_the_layout(kind):
    make, views = KINDS[kind]
    for live in (view != 0 for view in views(pruned(make(), "channel", include="*"))):
        assert torch.equal(live.any((2, 3)), live.all((2, 3)))
        assert (live.any((2, 3)).sum(1) == live.shape[1] // 2).all()
    for live in (view != 0 for view in views(pruned(make(), "2:4"))):
        assert (live.unflatten(3, (-1, 4)).sum(4) == 2).all()
    values = torch.cat([view.flatten() for view in views(pruned(make(), "unstructured"))])
    assert values.count_nonzero() == len(values) // 2
    layer = make()
    expected = sum(torch.linalg.vector_norm(view, dim=(2, 3)).sum() for view in views(layer))
    torch.testing.assert_close(te.ModelPenalty(layer, te.L1Penalty(), groups="output")(), expected)


@pytest.mark.parametrize("kind", [nn.Conv1d, nn.ConvTranspose1d])
@pytest.mark.parametrize("groups", [2, 8])
def test_half_of_a_grouped_convolutions_outputs_fall_silent(kind, groups):
    outputs = pruned(kind(8, 8, 3, groups=groups, bias=False), "channel")(torch.randn(8, 9))
    assert outputs.any(1).sum() == 4


def test_depthwise_layers_have_no_four_inputs():
    model = pruned(nn.Sequential(nn.Conv1d(8, 8, 4, groups=8), nn.Conv1d(8, 8, 1)), "2:4")
    assert model[0].weight.all() and model[1].weight.count_nonzero() == 32
    assert pruned(nn.Conv1d(8, 8, 4, groups=8), "unstructured").weight.count_nonzero() == 16


def test_an_embedding_loses_features_and_no_token():
    assert pruned(nn.Embedding(10, 8), "channel").weight.any(0).sum() == 4
    assert (pruned(nn.Embedding(10, 8), "2:4").weight.view(10, 2, 4).count_nonzero(2) == 2).all()
    assert pruned(nn.Embedding(10, 8), "unstructured").weight.count_nonzero() == 40


@pytest.mark.parametrize("pattern", ["channel", "2:4"])
def test_an_unknown_layout_stays_dense_with_a_warning(pattern):
    model = nn.Sequential(nn.Linear(8, 8), nn.ParameterDict({"table": torch.randn(4, 8, 8)}), nn.Linear(8, 8))
    with pytest.warns(UserWarning, match="stay dense.*1.table"):
        pruned(model, pattern)
    assert model[1]["table"].all() and not model[0].weight.all()


def test_scales_are_no_weights():
    model = nn.Linear(8, 1)
    model.layer_scale = nn.Parameter(torch.full((8, 1, 1), 1e-6))
    assert pruned(model, "unstructured").layer_scale.all()
    for source in (model, model.state_dict()):
        assert [row.name for row in te.sparsity_report(source).layers] == ["weight"]


def test_a_tied_output_layer_is_spared_or_warned_of():
    model = nn.Sequential(nn.Embedding(10, 8), nn.Linear(8, 8), nn.Linear(8, 10))
    model[2].weight = model[0].weight
    pruned(model, "channel")
    assert model[2].weight.all() and model[1].weight.any(1).sum() == 4
    with pytest.warns(UserWarning, match="0.weight is in the model's output layer"):
        te.Sparsifier(model, 0.5, 1, pattern="channel", exclude="1")
