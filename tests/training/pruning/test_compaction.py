import copy
import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_enz as te

pytest.importorskip("torch_pruning")
pytestmark = pytest.mark.filterwarnings("error:these weights stay dense")


class Tangle(nn.Module):
    """A residual sum, a concatenation, depthwise, grouped and transposed layers, and a flattened image."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(3, 8, 3, padding=1), nn.BatchNorm2d(8), nn.Sigmoid())
        self.residual = nn.Sequential(nn.Conv2d(8, 8, 3, padding=1, groups=8), nn.PReLU(8), nn.Conv2d(8, 8, 1))
        self.side = nn.Sequential(nn.Conv2d(8, 12, 1), nn.Conv2d(12, 12, 1, groups=3), nn.ConvTranspose2d(12, 6, 1))
        self.head = nn.Sequential(nn.BatchNorm2d(14), nn.Flatten(), nn.Linear(14 * 16, 10), nn.Linear(10, 5))

    def forward(self, x):
        x = self.stem(x)
        x = x + self.residual(x)
        return self.head(torch.cat([x, self.side(x)], 1))


def compacted(model, inputs, run=lambda model, x: model(x), steps=4, **options):
    sparsifier = te.Sparsifier(model, 0.5, steps, pattern="channel", example_inputs=inputs, **options)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(steps):
        optimizer.zero_grad()
        ((run(model, inputs) - 1).square().mean() + sparsifier.penalty()).backward()
        optimizer.step()
        sparsifier.step()
    before = copy.deepcopy(model.eval().state_dict())
    small = sparsifier.compact()
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert_close(run(small, inputs), run(model, inputs), atol=1e-4, rtol=0)
    return small, sparsifier


def test_coupled_channels_go_together():
    small, _ = compacted(Tangle(), torch.randn(4, 3, 4, 4))
    assert [layer.out_channels for layer in small.modules() if hasattr(layer, "out_channels")] == [4, 4, 4, 6, 6, 3]
    assert small.head[2].weight.shape == (5, 7 * 16) and small.head[3].weight.shape == (5, 5)
    assert all(parameter.all() for parameter in small.parameters())


def test_an_excluded_layer_spares_all_that_share_its_outputs():
    small, _ = compacted(Tangle(), torch.randn(4, 3, 4, 4), exclude="residual.2")
    assert (small.stem[0].out_channels, small.side[0].out_channels) == (8, 6)


def test_is_rebuilt_from_two_state_dicts():
    x, file = torch.randn(4, 3, 4, 4), io.BytesIO()
    small, sparsifier = compacted(Tangle(), x)
    torch.save([small.state_dict(), sparsifier.state_dict()], file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    fresh = te.Sparsifier(Tangle(), 0.5, 4, pattern="channel", example_inputs=x)
    fresh.load_state_dict(state)
    again = fresh.compact().eval()
    again.load_state_dict(weights)
    assert_close(again(x), small(x))


def test_tracing_leaves_the_model_and_the_random_state():
    model, x = nn.Sequential(Tangle(), nn.Dropout()), torch.randn(4, 3, 4, 4)
    before, random = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    with torch.no_grad():
        te.Sparsifier(model, 0.5, 9, pattern="channel", example_inputs=(x,))
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model.training and torch.equal(torch.get_rng_state(), random)


def test_torchs_transformer_loses_half_its_feed_forward_units():
    small, _ = compacted(nn.TransformerEncoderLayer(8, 2, 32, batch_first=True), torch.randn(2, 5, 8))
    assert small.linear1.out_features == 16


@pytest.mark.parametrize("family", ["GPT2", "Llama", "Bert"])
def test_hugging_faces_transformers_lose_half_their_heads_and_units(family):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 32, "num_attention_heads": 4, "num_hidden_layers": 1, "vocab_size": 20}
    extra = {
        "GPT2": {},
        "Llama": {"num_key_value_heads": 2, "intermediate_size": 24},
        "Bert": {"intermediate_size": 24},
    }
    model = transformers.AutoModel.from_config(getattr(transformers, f"{family}Config")(**sizes, **extra[family]))
    small, _ = compacted(model, {"input_ids": torch.randint(20, (2, 5))}, lambda model, x: model(**x)[0])
    for (name, whole), part in zip(model.named_parameters(), small.parameters()):
        if whole.ndim == 2 and ".0." in name:
            assert part.numel() == whole.numel() // 2, name


class Stubborn(nn.Sequential):
    def forward(self, x):
        return self[2](self[1](self[0](x).softmax(-1)))


def test_channels_that_cannot_go_stay_with_a_warning():
    with pytest.warns(UserWarning, match="changes its outputs: 0"):
        small, _ = compacted(Stubborn(nn.Linear(4, 8), nn.Linear(8, 8), nn.Linear(8, 2)), torch.randn(3, 4))
    assert (small[0].out_features, small[1].out_features) == (8, 4)


def test_faults_are_named_at_the_start():
    model = nn.Sequential(nn.Linear(4, 8), nn.LayerNorm(8), nn.Linear(8, 2))
    for inputs, word in ((torch.ones(2, 5), "cannot be traced.*shapes"), (torch.ones(2, 4), "no selected channel")):
        with pytest.raises(ValueError, match=word):
            te.Sparsifier(model, 0.5, 9, pattern="channel", example_inputs=inputs)
    with pytest.raises(ValueError, match="example_inputs is used only with"):
        te.Sparsifier(model, 0.5, 9, example_inputs=inputs)
    with pytest.raises(RuntimeError, match="example_inputs"):
        te.Sparsifier(model, 0.5, 9, pattern="channel").compact()


def test_a_fused_gate_loses_the_same_units_in_both_halves():
    small, _ = compacted(nn.Sequential(nn.Linear(6, 32), nn.GLU(), nn.Linear(16, 6)), torch.randn(5, 6))
    assert (small[0].out_features, small[2].in_features) == (16, 8)


class WithAuxiliaryHead(nn.ModuleList):
    def forward(self, x):
        middle = nn.functional.dropout(self[0](x).tanh(), 0.5, self.training)
        return self[1](middle) + (self[2](middle) if self.training else 0)


def test_a_branch_that_runs_only_in_training_is_cut_too():
    small, _ = compacted(
        WithAuxiliaryHead([nn.Linear(4, 12), nn.Linear(12, 3), nn.Linear(12, 3)]), x := torch.randn(5, 4)
    )
    assert small[2].in_features == 6 and small.train()(x).shape == (5, 3)


def test_channels_are_rounded_to_a_multiple():
    model = nn.Sequential(nn.Linear(4, 44), nn.Linear(44, 6), nn.Linear(6, 20), nn.Linear(20, 2))
    small, _ = compacted(model, torch.randn(5, 4), multiple_of=8)
    assert [layer.out_features for layer in small] == [24, 6, 8, 2]


def test_weights_that_were_loaded_since_are_refused():
    model = nn.Sequential(nn.Linear(4, 8), nn.Linear(8, 2))
    dense = copy.deepcopy(model.state_dict())
    sparsifier = compacted(model, torch.randn(5, 4))[1]
    model.load_state_dict(dense)
    with pytest.raises(RuntimeError, match="no longer zero"):
        sparsifier.compact()


def test_a_model_that_mostly_cannot_shrink_is_told():
    model = nn.Sequential(nn.Linear(50, 50), nn.LayerNorm(50), nn.Linear(50, 4), nn.Linear(4, 2))
    with pytest.warns(UserWarning, match="only 8% of the selected weights"):
        compacted(model, torch.randn(5, 50))


@pytest.mark.parametrize("family", ["Llama", "Qwen2"])
def test_a_compact_language_model_loads_with_from_pretrained(family, tmp_path):
    hf = pytest.importorskip("transformers")
    sizes = {"hidden_size": 32, "intermediate_size": 40, "num_attention_heads": 4, "num_key_value_heads": 2}
    model = hf.AutoModelForCausalLM.from_config(
        getattr(hf, f"{family}Config")(**sizes, num_hidden_layers=2, vocab_size=20)
    )
    small, _ = compacted(model, inputs := {"input_ids": torch.randint(20, (2, 5))}, lambda model, x: model(**x)[0])
    small.save_pretrained(tmp_path)
    assert_close(hf.AutoModelForCausalLM.from_pretrained(tmp_path)(**inputs)[0], small(**inputs)[0])
    assert (small.config.intermediate_size, model.config.intermediate_size) == (20, 40)
