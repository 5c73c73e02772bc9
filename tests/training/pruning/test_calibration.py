import copy
import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import PeakMemory, no_default_device
from tests.training.models import flat, weights


def calibrated(model, batches, sparsity=0.5, **options):
    sparsifier = te.Sparsifier(model, sparsity, 10, **options)
    sparsifier.calibrate(batches, progress=False)
    return sparsifier


def correlated(*shape):
    """Along the last axis, as activations are."""
    return (
        torch.randn(*shape[:-1], 5) @ torch.linspace(0, 900, 5 * shape[-1]).square().sin().view(5, -1)
        + 0.3 * torch.randn(shape)
        + 1
    )


def error(model, dense, x):
    return float((model(x) - dense(x)).norm().detach() / dense(x).std(0).norm().detach() / len(x) ** 0.5)


def test_a_layer_is_near_least_squares_on_its_support():
    dense, x = nn.Linear(24, 6), correlated(500, 24)
    calibrated(model := copy.deepcopy(dense), x.split(100), 0.7)
    best = 0
    for row, y in zip(model.weight, dense(x).T):
        design = torch.cat([x[:, row != 0], torch.ones(500, 1)], 1)
        best += (design @ torch.linalg.lstsq(design, y).solution - y).square().sum()
    assert (model.weight == 0).sum() == round(0.7 * 144) and (model(x) - dense(x)).square().sum() < 1.1 * best


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: nn.Conv1d(4, 6, 3, padding="same", padding_mode="circular", dilation=2), (4, 20)),
        (lambda: nn.Conv2d(8, 6, (3, 2), stride=(2, 1), padding=1, groups=2, bias=False), (8, 9, 7)),
        (lambda: nn.Conv3d(2, 4, 2, dtype=torch.float64), (2, 4, 5, 4)),
        (lambda: pytest.importorskip("transformers.pytorch_utils").Conv1D(6, 8), (7, 8)),
    ],
)
def test_copied_inputs_lose_a_quarter_of_their_weights_for_nothing(make, shape):
    dense = make()
    axis = -1 if hasattr(dense, "nf") else 1
    x = torch.randn(60, *shape, dtype=dense.weight.dtype).unflatten(axis, (-1, 2)).select(axis if axis < 0 else 2, 0)
    x, model = x.repeat_interleave(2, axis), copy.deepcopy(dense)
    with no_default_device():
        calibrated(model, x.split(20), 0.25)
    assert (model.weight == 0).float().mean() == 0.25 and error(model, dense, x) < 0.04  # the damping's bias


class Blocks(nn.Module):
    """A chain of residual blocks with a second argument, and then a layer that reads one of them again."""

    class Block(nn.Module):
        calls = 0

        def __init__(self):
            super().__init__()
            self.inner = nn.Sequential(nn.Linear(16, 32), nn.ReLU(inplace=True), nn.Linear(32, 16))

        def forward(self, x, shift):
            type(self).calls += 1
            return x + self.inner(x + shift)

    def __init__(self, depth=4):
        super().__init__()
        self.blocks, self.last = nn.ModuleList(self.Block() for _ in range(depth)), nn.Linear(32, 4)

    def forward(self, x):
        shift, outputs = x.cos(), []
        for block in self.blocks:
            outputs.append(x := block(x, shift))
        return self.last(torch.cat([outputs[0], x], -1))


@pytest.mark.parametrize("pattern", ["unstructured", "2:4"])
def test_a_deep_model_keeps_more_than_under_magnitude_pruning(pattern):
    dense, x = Blocks(), correlated(1200, 16)
    model, plain = copy.deepcopy(dense), copy.deepcopy(dense)
    calibrated(model, x[:1000].split(250), pattern=pattern)
    te.Sparsifier(plain, 0.5, 1, pattern=pattern).step()
    assert te.sparsity_report(model).total.sparsity == 0.5 and model.training
    assert error(model, dense, x[1000:]) < 0.4 * error(plain, dense, x[1000:])
    assert pattern != "2:4" or all((w.view(-1, 4).count_nonzero(1) == 2).all() for w in weights(model))


def test_skipping_finished_blocks_changes_only_the_work(monkeypatch):
    dense, x, results = Blocks(12), correlated(300, 16), []
    for _ in range(2):
        Blocks.Block.calls = 0
        calibrated(model := copy.deepcopy(dense), [x])
        results.append((Blocks.Block.calls, model.state_dict()))
        monkeypatch.setattr(
            "torch_enz.training.pruning.calibration._stages._chains",
            lambda model, batch: model(batch).tolist() and [],
        )
    assert results[0][0] <= 8 * 12 < results[1][0] / 3
    assert_close(results[0][1], results[1][1])


def test_later_steps_hold_the_zeros_at_one_byte_a_weight(capsys):
    model, file = nn.Sequential(nn.Linear(300, 300), nn.Tanh(), nn.Linear(300, 4)), io.BytesIO()
    optimizer = torch.optim.Adam(model.parameters())
    sparsifier = te.Sparsifier(model, 0.7, 50, optimizer=optimizer)
    sparsifier.calibrate(torch.randn(2, 100, 300), progress=True)
    assert "0/2 [00:00<?, ? layers/s]" in capsys.readouterr().err
    before = flat(weights(model)).clone()
    torch.save(sparsifier.state_dict(), file)
    sparsifier.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for _ in range(3):
        model(torch.randn(9, 300)).square().sum().backward()
        optimizer.step()
    after, kept = flat(weights(model)), sparsifier.state_dict()["tensors"].values()
    assert torch.equal(after == 0, before == 0) and not torch.equal(after, before)
    assert max(file.tell(), sum(tensor.untyped_storage().nbytes() for tensor in kept)) < 1.1 * len(after)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_language_model_with_a_cache_padding_and_embeddings(dtype):
    hf = pytest.importorskip("transformers")
    sizes = {
        "vocab_size": 40,
        "hidden_size": 32,
        "intermediate_size": 48,
        "num_hidden_layers": 3,
        "num_attention_heads": 4,
    }
    dense, tokens = hf.LlamaForCausalLM(hf.LlamaConfig(**sizes)).to(dtype), torch.randint(40, (3, 8, 12))
    mask, models = (torch.arange(12) < 9).expand(8, 12), [copy.deepcopy(dense) for _ in range(2)]
    for model, padding in zip(models, (0, 7)):
        calibrated(model, [{"input_ids": own.where(mask, padding), "attention_mask": mask} for own in tokens])
    assert te.sparsity_report(models[0]).total.sparsity == 0.5
    assert_close(models[0].state_dict(), models[1].state_dict())


def test_an_expert_is_fitted_to_the_tokens_that_it_gets():
    class Routed(nn.Module):
        def __init__(self):
            super().__init__()
            self.router, self.expert = nn.Linear(16, 1), nn.Linear(16, 16)

        def forward(self, x):
            return self.expert(x[self.router(x)[:, 0].topk(100).indices])

    dense, x = Routed(), correlated(800, 16)
    calibrated(model := copy.deepcopy(dense), x.split(200))
    calibrated(dense.expert, [own[model.router(own)[:, 0].topk(100).indices] for own in x.split(200)])
    assert_close(model.expert.state_dict(), dense.expert.state_dict())


def test_after_an_error_the_model_is_as_it_was():
    model, x = Blocks(), torch.randn(50, 16)
    model.blocks[2].inner[0].bias.data[0] = torch.inf
    before = copy.deepcopy(model.state_dict())
    for batches, options, message in (
        ([x], {}, r"blocks\.2\.inner\.0\.weight hold NaN or inf"),
        ([], {}, "at least one batch"),
        ({"x": x}, {}, "put a single one in a list"),
        ([x], {"pattern": "channel"}, "give the Sparsifier example_inputs"),
    ):
        with pytest.raises(ValueError, match=message):
            calibrated(model, batches, **options)
        assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_both_calls_of_a_shared_layer_are_fitted():
    class Towers(nn.Module):
        def __init__(self):
            super().__init__()
            self.encoder = nn.Sequential(nn.Linear(16, 16), nn.ReLU(inplace=True), nn.Linear(16, 8))

        def forward(self, x):
            return self.encoder(x) + self.encoder(-2 * x.flip(-1))

    towers, x = Towers(), correlated(300, 16)
    calibrated(alone := copy.deepcopy(towers.encoder), [x, -2 * x.flip(-1)])
    calibrated(towers, [x])
    assert_close(towers.encoder.state_dict(), alone.state_dict())


@pytest.mark.filterwarnings("error")
def test_a_subclass_is_fitted_if_it_computes_the_product_and_is_named_if_not():
    class Casting(nn.Linear):
        def forward(self, x):
            return super().forward(x.float())

    class Doubling(nn.Linear):
        def forward(self, x):
            return 2 * super().forward(x)

    plain, casting, x = nn.Linear(16, 8), Casting(16, 8), correlated(200, 16)
    casting.load_state_dict(plain.state_dict())
    for layer in (plain, casting):
        calibrated(layer, [x])
    assert_close(casting.state_dict(), plain.state_dict())
    model = nn.Sequential(nn.Linear(16, 16), Doubling(16, 8))
    with pytest.warns(UserWarning, match=r"could not refit these weights, and pruned them as they are: 1\.weight\."):
        assert calibrated(model, [x]).current_sparsity() == 0.5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("batch_first", [True, False])
def test_a_source_and_a_target_of_one_length_each_follow_their_own_padding(batch_first):
    dense = nn.Transformer(16, 2, 1, 1, 32, batch_first=batch_first)
    source, target = correlated(2, 12, 12, 16)
    masks = {"src": (torch.arange(12) >= 4).expand(12, 12), "tgt": (torch.arange(12) >= 9).expand(12, 12)}
    masks["memory"] = masks["src"]

    def fitted(source, target):
        inputs = {"src": source, "tgt": target}
        batch = {key: own if batch_first else own.transpose(0, 1) for key, own in inputs.items()}
        batch |= {f"{key}_key_padding_mask": mask[:, : len(inputs.get(key, source)[0])] for key, mask in masks.items()}
        calibrated(model := copy.deepcopy(dense), [batch])
        return model.state_dict()

    assert_close(fitted(source, target), fitted(source[:, :4], target[:, :9]), atol=1e-3, rtol=0)
    assert torch.backends.mha.get_fastpath_enabled()


def test_autocast_serves_no_dense_weights():
    dense, x = nn.Sequential(nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 16)), correlated(200, 16)
    results = []
    for cache in (True, False):
        model = copy.deepcopy(dense)
        with torch.autocast("cpu", torch.bfloat16, cache_enabled=cache):
            model(x)
            calibrated(model, [x])
            results.append(model(x))
            assert torch.is_autocast_cache_enabled() == cache
    assert torch.equal(*results)


def test_a_loaders_labels_are_dropped():
    dense, x = nn.Linear(16, 4), correlated(200, 16)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, torch.arange(200)), 100)
    calibrated(labelled := copy.deepcopy(dense), loader)
    calibrated(dense, x.split(100))
    assert_close(labelled.state_dict(), dense.state_dict())


@pytest.mark.filterwarnings("ignore:the model has")
@pytest.mark.parametrize(("pattern", "sparsity"), [("unstructured", 0.6), ("unstructured", 0.3), ("2:4", 0.5)])
def test_zeros_stay_and_count_towards_the_sparsity(pattern, sparsity):
    model = nn.Sequential(nn.Linear(20, 20), nn.Linear(20, 20))
    zeros = torch.randperm(400).view(20, 20) < 320
    model[0].weight.data[zeros] = 0
    found = calibrated(model, [correlated(200, 20)], sparsity, pattern=pattern).current_sparsity()
    assert not model[0].weight[zeros].any()
    assert pattern == "2:4" or found == pytest.approx(max(sparsity, 0.4))


def test_a_selection_of_the_tied_head_alone_is_named():
    model = nn.Sequential(nn.Embedding(9, 4), nn.Conv1d(4, 4, 1), nn.Linear(4, 9))
    model[2].weight = model[0].weight
    with pytest.warns(UserWarning, match="tied to the embedding 0.weight"):
        te.Sparsifier(model, 0.5, 1, include=nn.Linear)


def test_a_large_layer_gets_the_exact_count():
    """Its thresholds are estimated from a sample until the last step."""
    dense, x = nn.Linear(300, 200), correlated(1000, 300)
    calibrated(model := copy.deepcopy(dense), [x], 0.7)
    te.Sparsifier(plain := copy.deepcopy(dense), 0.7, 1).step()
    assert (model.weight == 0).sum() == 42_000 and error(model, dense, x) < 0.3 * error(plain, dense, x)


def test_memory_does_not_grow_with_the_depth():
    def peak(depth):
        model = Blocks(depth)
        sparsifier = te.Sparsifier(model, 0.5, 1)
        batches = correlated(60, 16).split(10)
        with PeakMemory() as memory:
            sparsifier.calibrate(batches)
        return memory.peak

    assert peak(12) < 1.05 * peak(3)
