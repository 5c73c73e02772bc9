"""The callbacks in the real trainers."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_enz as te


def gpt2_trainer(folder, **options):
    transformers = pytest.importorskip("transformers")
    pytest.importorskip("accelerate")
    torch.manual_seed(0)
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=24, n_embd=16, n_layer=1, n_head=2))
    arguments = transformers.TrainingArguments(
        folder,
        per_device_train_batch_size=2,
        gradient_accumulation_steps=2,
        num_train_epochs=3,
        learning_rate=0.01,
        save_steps=5,
        logging_steps=4,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
        **options,
    )
    rows = [{"input_ids": row, "labels": row} for row in torch.randint(24, (16, 8))]
    callback = te.interop.transformers.SparsifierCallback(0.5, pattern="2:4")
    return transformers.Trainer(model, arguments, train_dataset=rows, callbacks=[callback])


@pytest.mark.parametrize("bf16", [False, True])
def test_gpt2_reaches_two_of_four_and_resumes_from_a_moved_checkpoint(tmp_path, bf16):
    whole = gpt2_trainer(tmp_path / "whole", bf16=bf16)
    whole.train()
    for layer in whole.model.transformer.h.modules():
        if hasattr(layer, "nf"):
            assert (layer.weight.T.unflatten(1, (-1, 4)).count_nonzero(2) == 2).all()
    logged = [entry["sparsity"] for entry in whole.state.log_history]
    assert 0 < logged[0] < logged[-1] == 0.5

    resumed = gpt2_trainer(tmp_path / "resumed", bf16=bf16)
    resumed.train(str((tmp_path / "whole" / "checkpoint-5").rename(tmp_path / "moved")))
    assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)


def test_a_trainer_that_stops_early_is_told(tmp_path):
    trainer = gpt2_trainer(tmp_path, save_strategy="no")

    class Stop(pytest.importorskip("transformers").TrainerCallback):
        def on_step_end(self, args, state, control, **kwargs):
            control.should_training_stop = state.global_step == 2

    trainer.add_callback(Stop())
    with pytest.warns(UserWarning, match="stopped early"):
        trainer.train()


def regression():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 12), nn.Tanh(), nn.Linear(12, 6)), list(torch.randn(8, 4, 6))


def lightning_fit(folder, fused=False, checkpoint=None, **options):
    lightning = pytest.importorskip("lightning.pytorch")
    network, batches = regression()

    class Module(lightning.LightningModule):
        def training_step(self, batch):
            return (self.network(batch) - batch).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1, momentum=0.5, fused=fused)

    module = Module()
    module.network = network
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=5,
        accumulate_grad_batches=2,
        callbacks=[
            te.interop.lightning.SparsifierCallback(0.75),
            lightning.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1),
        ],
        logger=False,
        log_every_n_steps=5,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    trainer.fit(module, torch.utils.data.DataLoader(batches, None), ckpt_path=checkpoint)
    assert trainer.callback_metrics["sparsity"] == 0.75
    return network.state_dict()


def by_hand():
    network, batches = regression()
    optimizer, sparsifier = torch.optim.SGD(network.parameters(), 0.1, momentum=0.5), te.Sparsifier(network, 0.75, 20)
    for batch in torch.stack(batches * 5).view(20, 8, 6):
        optimizer.zero_grad()
        ((network(batch) - batch).square().mean() + sparsifier.penalty()).backward()
        optimizer.step()
        sparsifier.step()
    return network.state_dict()


def test_lightning_equals_the_loop_by_hand_and_resumes(tmp_path):
    whole = lightning_fit(tmp_path / "whole")
    assert_close(whole, by_hand())
    assert_close(
        lightning_fit(tmp_path / "rest", checkpoint=tmp_path / "whole" / "epoch=1.ckpt"), whole, rtol=0, atol=0
    )


@pytest.mark.parametrize("fused", [False, True])
def test_lightning_scales_the_penalty_with_the_loss(tmp_path, fused):
    class ScalingAlone(pytest.importorskip("lightning.pytorch.plugins").MixedPrecision):
        def autocast_context_manager(self):
            return torch.autocast("cpu", enabled=False)

    plugin = ScalingAlone("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    assert_close(lightning_fit(tmp_path, fused, plugins=[plugin]), by_hand())


def test_proximal_in_configure_optimizers(tmp_path):
    lightning = pytest.importorskip("lightning.pytorch")
    network, batches = regression()

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = network

        def training_step(self, batch):
            return (self.network(batch) - batch).square().mean()

        def configure_optimizers(self):
            optimizer = torch.optim.Adam(self.parameters(), 0.02)
            te.Proximal(self, optimizer, count=40, steps=self.trainer.estimated_stepping_batches)
            return optimizer

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=6, accelerator="cpu", default_root_dir=tmp_path, **quiet)
    trainer.fit(Module(), torch.utils.data.DataLoader(batches, None))
    assert te.sparsity_report(network).total.nonzeros == 40
