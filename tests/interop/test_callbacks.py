"""The callbacks in the real trainers."""

import socket
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import on_loopback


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
    assert 0 < logged[0] < logged[-1] == te.sparsity_report(whole.model).total.sparsity == 0.5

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


def test_hugging_faces_loggers_see_the_sparsity_of_two_callbacks_that_resume(tmp_path):
    def start(folder):
        trainer = gpt2_trainer(tmp_path / folder)
        trainer.pop_callback(te.interop.transformers.SparsifierCallback)
        for callback in (
            Logger(),
            *(te.interop.transformers.SparsifierCallback(s, include=p) for s, p in parts.items()),
        ):
            trainer.add_callback(callback)
        return trainer

    class Logger(pytest.importorskip("transformers").TrainerCallback):
        def on_log(self, args, state, control, logs, **kwargs):
            seen.append(logs["sparsity"])

    seen, parts = [], {0.75: "*.mlp", 0.5: "*.attn"}
    (whole := start("whole")).train()
    block = whole.model.transformer.h[0]
    assert (zeros(block.mlp), zeros(block.attn), seen[-1]) == (0.75, 0.5, zeros(whole.model))
    (resumed := start("resumed")).train(str(tmp_path / "whole" / "checkpoint-5"))
    assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)


def test_a_model_that_trained_in_bf16_is_compacted(tmp_path):
    pytest.importorskip("torch_pruning")
    trainer, tokens = gpt2_trainer(tmp_path, bf16=True), {"input_ids": torch.randint(24, (2, 8))}
    trainer.pop_callback(te.interop.transformers.SparsifierCallback)
    trainer.add_callback(
        callback := te.interop.transformers.SparsifierCallback(
            0.5, pattern="channel", example_inputs=tokens, include="*.h"
        )
    )
    trainer.train()
    small = callback.sparsifier.compact()
    assert small.transformer.h[0].mlp.c_fc.nf == 32 and "forward" not in vars(small)


def zeros(model):
    return te.sparsity_report(model).total.sparsity


def fit(folder, callbacks, checkpoint=None, optimizers=1, wrap=lambda module: module, **options):
    """A Lightning module and its trainer, after training. The validation loss is lowest at the start."""
    lightning = pytest.importorskip("lightning.pytorch")
    network, batches = regression()

    class Module(lightning.LightningModule):
        def forward(self, x):
            return self.network(x)

        def training_step(self, batch):
            self.log("epoch_number", float(self.current_epoch))
            if optimizers == 1:
                return (self(batch) - batch).square().mean()
            for optimizer in self.optimizers():
                optimizer.zero_grad()
                self.manual_backward((self(batch) - batch).square().mean())
                optimizer.step()

        def configure_optimizers(self):
            return [torch.optim.Adam(part.parameters(), 0.02) for part in ([self] if optimizers == 1 else network[::2])]

    module = Module()
    module.network, module.automatic_optimization = network, optimizers == 1
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "max_epochs": 5}
    trainer = lightning.Trainer(accelerator="cpu", default_root_dir=folder, callbacks=callbacks, **quiet | options)
    trainer.fit(wrap(module), torch.utils.data.DataLoader(batches, None), ckpt_path=checkpoint)
    return module, trainer


def test_two_lightning_callbacks_go_on_for_more_epochs(tmp_path):
    def callbacks():
        return [te.interop.lightning.SparsifierCallback(s, include=f"network.{i}") for s, i in ((0.75, 0), (0.5, 2))]

    first, trainer = fit(tmp_path, callbacks())
    trainer.save_checkpoint(tmp_path / "end.ckpt")
    second = fit(tmp_path, callbacks(), tmp_path / "end.ckpt", max_epochs=7)[0]
    assert (zeros(second.network[0]), zeros(second.network[2])) == (0.75, 0.5)
    assert torch.equal(first.network[0].weight == 0, second.network[0].weight == 0)


def test_a_selection_resumes_from_the_plain_name_of_earlier_releases(tmp_path):
    def callback():
        return te.interop.lightning.SparsifierCallback(0.75, exclude="network.2")

    fit(tmp_path, [first := callback()])[1].save_checkpoint(path := tmp_path / "end.ckpt")
    checkpoint = torch.load(path)
    checkpoint["callbacks"]["SparsifierCallback"] = checkpoint["callbacks"].pop(first.state_key)
    torch.save(checkpoint, path)
    fit(tmp_path, [second := callback()], path, max_epochs=6)
    assert second.state_dict()["step"] == 48


@pytest.mark.parametrize("options", [{}, {"max_steps": 40, "max_epochs": -1}])
def test_lightning_with_two_optimizers(tmp_path, options):
    assert zeros(fit(tmp_path, [te.interop.lightning.SparsifierCallback(0.75)], optimizers=2, **options)[0]) == 0.75


@pytest.mark.filterwarnings("error:the model has a sparsity")
@pytest.mark.parametrize("accumulation", [{0: 8, 3: 1}, {0: 1, 1: 8}, {0: 3}])
def test_lightning_reaches_the_sparsity_however_it_accumulates(tmp_path, accumulation):
    """The trainer estimates its steps from the first epoch. The zeros are not final before the last but one."""
    lightning = pytest.importorskip("lightning.pytorch")
    callback, settled = te.interop.lightning.SparsifierCallback(0.75), []
    note = lightning.callbacks.LambdaCallback(
        on_train_epoch_end=lambda *_: settled.append(callback.state_dict()["settled"])
    )
    module = fit(tmp_path, [callback, lightning.callbacks.GradientAccumulationScheduler(accumulation), note])[0]
    assert zeros(module) == 0.75 and settled[:3] == [False] * 3


def test_hugging_face_resumes_from_the_key_of_earlier_releases(tmp_path):
    (whole := gpt2_trainer(tmp_path / "whole")).train()
    state = torch.load(path := tmp_path / "whole" / "checkpoint-5" / "optimizer.pt")
    state["param_groups"][0]["torch_enz_sparsifier"] = state["param_groups"][0].pop("torch_enz")["Sparsifier 0"][0]
    torch.save(state, path)
    (resumed := gpt2_trainer(tmp_path / "resumed")).train(str(path.parent))
    assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)


def test_an_average_of_the_weights_is_mended_or_named(tmp_path):
    average = pytest.importorskip("lightning.pytorch.callbacks").EMAWeightAveraging
    assert zeros(fit(tmp_path, [te.interop.lightning.SparsifierCallback(0.75), average(decay=0.5)])[0]) == 0.75
    with pytest.warns(UserWarning, match="average of the weights that still remembers"):
        fit(tmp_path, [te.interop.lightning.SparsifierCallback(0.75), average(decay=0.99)])


def test_a_best_checkpoint_that_is_not_pruned_is_named(tmp_path):
    best = pytest.importorskip("lightning.pytorch.callbacks").ModelCheckpoint(tmp_path, monitor="epoch_number")
    with pytest.warns(UserWarning, match="the best checkpoint.* and not 75.0%"):
        fit(tmp_path, [te.interop.lightning.SparsifierCallback(0.75), best])


@pytest.mark.slow
def test_a_compiled_lightning_module_is_compacted(tmp_path):
    pytest.importorskip("torch_pruning")
    callback = te.interop.lightning.SparsifierCallback(0.5, pattern="channel", example_inputs=torch.randn(2, 6))
    fit(tmp_path, [callback], wrap=lambda module: torch.compile(module, backend="eager"), max_epochs=1)
    assert callback.sparsifier.compact().network[2].in_features == 6


@pytest.mark.slow
@pytest.mark.parametrize("trainer", ["transformers", "lightning"])
def test_two_ranks_in_bf16(tmp_path, pytestconfig, trainer):
    pytest.importorskip(trainer)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = ["--master-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}"]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *address]
    command += ["-m", "tests.interop.two_ranks", trainer, tmp_path]
    done = subprocess.run(
        command, cwd=pytestconfig.rootpath, env=on_loopback(), capture_output=True, text=True, timeout=400
    )
    assert done.stdout.count("the ranks agree") == 2, done.stdout + done.stderr
