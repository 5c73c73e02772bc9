"""Each of the three classes, in each kind of loop, with each kind of optimizer, scaling and accumulation.

Every run is also resumed half-way from the checkpoint that the loop itself writes, with no callback.
"""

import copy
import math
from functools import partial
from itertools import product

import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close

import torch_enz as te

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of", "error:.*(Proximal|Sparsifier|TargetPenalty)")
EPOCHS = {"Proximal": 6, "Sparsifier": 2, "TargetPenalty": 12}  # each has the steps that it needs
STEPS_PER_EPOCH = 25
STEPS = {kind: epochs * STEPS_PER_EPOCH for kind, epochs in EPOCHS.items()}
OPTIMIZERS = {
    "AdamW": partial(optim.AdamW, lr=0.03),
    "fused": partial(optim.AdamW, lr=0.03, fused=True),
    "NAdam": partial(optim.NAdam, lr=0.03),
}


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer = nn.Linear(8, 8)
        self.target = None

    def attach(self, kind, optimizer):
        if kind == "Proximal":
            te.Proximal(self, optimizer, count=3, steps=STEPS[kind], groups="input")
        elif kind == "Sparsifier":
            te.Sparsifier(self, 0.75, STEPS[kind], optimizer=optimizer)
        else:
            self.target = te.TargetPenalty(4, STEPS[kind], logits=True, optimizer=optimizer)
        return optimizer

    def forward(self, x, factor):
        logits = self.layer(x)
        loss = nn.functional.cross_entropy(logits, x[:, :3].argmax(1)) + (self.target(logits) if self.target else 0)
        return {"loss": loss * factor.max()}


def batches(scaled, accumulation):
    """Under a scaler, the first step of each epoch overflows."""
    x = torch.randn(STEPS_PER_EPOCH * accumulation, 32, 8, generator=torch.Generator().manual_seed(1))
    return [{"x": own, "factor": torch.tensor(math.inf if scaled and not i else 1.0)} for i, own in enumerate(x)]


def plain_loop(kind, optimizer, scaled, accumulation, folder, resume, wrap=lambda optimizer: optimizer):
    model = Model()
    optimizer = model.attach(kind, wrap(optimizer(model.parameters())))
    scaler = torch.amp.GradScaler("cpu", enabled=scaled)
    parts = model, optimizer, scaler
    for part, state in zip(parts, torch.load(folder / "half.pt") if resume else ()):
        part.load_state_dict(state)
    for epoch in range(EPOCHS[kind] // 2 if resume else 0, EPOCHS[kind]):
        for number, batch in enumerate(batches(scaled, accumulation), 1):
            scaler.scale(model(**batch)["loss"] / accumulation).backward()
            if number % accumulation == 0:
                scaler.step(getattr(optimizer, "optimizer", optimizer) if scaled else optimizer)
                scaler.update()
                optimizer.zero_grad()
        if epoch + 1 == EPOCHS[kind] // 2:
            torch.save([part.state_dict() for part in parts], folder / "half.pt")
    return copy.deepcopy(model.state_dict())


def accelerated_loop(*arguments):
    accelerate = pytest.importorskip("accelerate")
    accelerate.state.AcceleratorState._reset_state(True)  # it is global, and other tests have set it
    return plain_loop(*arguments, wrap=accelerate.Accelerator(cpu=True).prepare)


def lightning_loop(kind, optimizer, scaled, accumulation, folder, resume):
    lightning = pytest.importorskip("lightning.pytorch")

    class Module(Model, lightning.LightningModule):
        def training_step(self, batch):
            return self(**batch)["loss"]

        def configure_optimizers(self):
            return self.attach(kind, optimizer(self.parameters()))

    class ScalingAlone(lightning.plugins.MixedPrecision):
        def autocast_context_manager(self):
            return torch.autocast("cpu", enabled=False)

    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=EPOCHS[kind],
        accumulate_grad_batches=accumulation,
        plugins=[ScalingAlone("16-mixed", "cpu", torch.amp.GradScaler("cpu"))] if scaled else None,
        callbacks=[lightning.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1, enable_version_counter=False)],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    loader = torch.utils.data.DataLoader(batches(scaled, accumulation), None)
    trainer.fit(Module(), loader, ckpt_path=folder / f"epoch={EPOCHS[kind] // 2 - 1}.ckpt" if resume else None)
    last = (folder / f"epoch={EPOCHS[kind] - 1}.ckpt").rename(folder / f"resumed={resume}")
    return torch.load(last)["state_dict"]


def hugging_face_loop(kind, optimizer, scaled, accumulation, folder, resume):
    transformers = pytest.importorskip("transformers")
    model = Model()
    arguments = transformers.TrainingArguments(
        folder,
        per_device_train_batch_size=1,
        gradient_accumulation_steps=accumulation,
        num_train_epochs=EPOCHS[kind],
        lr_scheduler_type="constant",
        max_grad_norm=0,
        save_steps=STEPS[kind] // 2,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
    )
    trainer = transformers.Trainer(
        model,
        arguments,
        data_collator=lambda rows: rows[0],
        train_dataset=batches(scaled, accumulation),
        optimizers=(model.attach(kind, optimizer(model.parameters())), None),
    )
    if scaled:  # on a CPU it would not make one itself
        trainer.accelerator.scaler = torch.amp.GradScaler("cpu")
    trainer.train(str(folder / f"checkpoint-{STEPS[kind] // 2}") if resume else None)
    saved = folder / f"checkpoint-{STEPS[kind]}" / "model.safetensors"
    return copy.deepcopy(pytest.importorskip("safetensors.torch").load_file(saved))


def cases():
    loops = plain_loop, accelerated_loop, lightning_loop, hugging_face_loop
    for loop, optimizer, scaled, accumulation in product(loops, OPTIMIZERS, (False, True), (1, 2)):
        is_quick = loop is plain_loop and (optimizer, scaled, accumulation) == ("fused", True, 2)
        yield pytest.param(loop, optimizer, scaled, accumulation, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("loop", "optimizer", "scaled", "accumulation"), list(cases()))
@pytest.mark.parametrize("kind", EPOCHS)
def test_the_saved_model_has_the_count(kind, loop, optimizer, scaled, accumulation, tmp_path):
    run = partial(loop, kind, OPTIMIZERS[optimizer], scaled, accumulation, tmp_path)
    saved = run(False)
    assert_close(run(True), saved, rtol=0, atol=0)
    weight = saved["layer.weight"]
    if kind == "Proximal":
        assert weight.any(0).nonzero().flatten().tolist() == [0, 1, 2]
    elif kind == "Sparsifier":
        assert weight.count_nonzero() == 16
    else:  # alone, it would fall below 2
        logits = torch.cat([batch["x"] for batch in batches(scaled, accumulation)]) @ weight.T + saved["layer.bias"]
        assert te.enz(logits, dim=-1, logits=True).mean() == pytest.approx(4, rel=0.1)
