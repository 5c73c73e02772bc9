import copy
import io
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import HostSyncs, no_default_device

pytestmark = pytest.mark.filterwarnings("error:TargetPenalty ended")


class Run(nn.Module):
    """A small autoencoder."""

    def __init__(self, activation=None, count=4, steps=400, alpha=0, units=32, data=1.0, loss=1.0):
        super().__init__()
        torch.manual_seed(0)
        self.encoder, self.decoder = nn.Linear(12, units, bias=False), nn.Linear(units, 12, bias=False)
        self.activation = activation or te.EntropyThreshold(units)
        self.target = te.TargetPenalty(count, steps, alpha=alpha)
        self.rows, self.factor = data * (torch.randn(256, 12) + 1), loss
        self.optimizer = torch.optim.Adam(self.parameters(), 0.01, eps=1e-20, fused=True)

    def forward(self, rows):
        codes = self.activation(self.encoder(rows))
        return self.factor * (self.decoder(codes) - rows).square().mean() + self.target(codes)

    def fit(self, steps, loss=None):
        for _ in range(steps):
            self.optimizer.zero_grad()
            (self if loss is None else loss)(self.rows).backward()
            self.optimizer.step()
            self.target.step()
        return self

    def count(self):
        return te.enz(self.eval().activation(self.encoder(self.rows)), self.target.alpha, dim=-1).mean().item()


@pytest.mark.parametrize(
    ("activation", "count", "alpha", "units"),
    [(None, 3, 0, 32), (nn.ReLU(), 4, 0, 32), (nn.Softmax(-1), 2, 2, 8), (nn.Softmax(-1), 6.5, 1, 8)],
    ids=["threshold", "relu", "fewer than the task wants", "more than the task wants"],
)
def test_reaches_the_count(activation, count, alpha, units):
    assert Run(activation, count, 600, alpha, units).fit(600).count() == pytest.approx(count, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "rate"), [(2500, 5e-3), (10_000, 3e-3)])
def test_holds_the_count_through_a_long_run_at_a_constant_learning_rate(steps, rate):
    model = nn.Sequential(nn.Linear(12, 48), te.EntropyThreshold(48), nn.Linear(48, 12))
    optimizer, target, counts = torch.optim.Adam(model.parameters(), rate, fused=True), te.TargetPenalty(3, steps), []
    for _ in range(steps):
        codes = model[:2](x := torch.randn(128, 12))
        optimizer.zero_grad()
        ((model[2](codes) - x).square().mean() + target(codes)).backward()
        optimizer.step()
        target.step()
        counts.append(codes.count_nonzero() / 128)
    assert (torch.stack(counts[steps // 2 :]).view(-1, 10).mean(1) / 3 - 1).abs().max() < 0.1


def test_one_huge_row_does_not_set_the_strength():
    plain, spoiled = Run(nn.ReLU()), Run(nn.ReLU())
    spoiled.rows[0] *= 1000
    assert_close(spoiled.fit(1).target.lam, plain.fit(1).target.lam, rtol=0.1, atol=0)


@pytest.mark.parametrize("units", [{"data": 2.0**-10}, {"data": 2.0**10}, {"loss": 2.0**-20}, {"loss": 2.0**20}])
def test_no_unit_matters(units):
    assert_close(Run(**units).fit(20).encoder.weight, Run().fit(20).encoder.weight)


def test_works_on_a_copy_that_the_task_does_not_use():
    run = Run(nn.Softmax(-1), 5, 1000, 1, 8)

    def loss(rows):
        logits = run.encoder(rows)
        return (run.decoder(logits.softmax(-1)) - rows).square().mean() + run.target(logits.softmax(-1))

    assert run.fit(1000, loss).count() == pytest.approx(5, rel=0.05)


def test_gradient_is_that_of_the_mean_count():
    target, x = Run(nn.Softmax(-1), 2, alpha=1).fit(1).target, torch.rand(5, 6, requires_grad=True)
    expected = target.lam * (te.enz(x, dim=-1).mean() / 2 - 1)
    assert target.lam > 0
    assert_close(target(x), expected)
    assert_close(*(torch.autograd.grad(value / target.lam, x) for value in (target(x), expected)))


def test_a_count_that_must_rise_gets_an_entropy_bonus():
    target = Run(nn.Softmax(-1), 7.9, alpha=1, units=8).fit(40).target
    x = torch.rand(5, 8, requires_grad=True)
    bonus = torch.distributions.Categorical(x).entropy().mean()
    assert target.lam < 0
    assert_close(*(torch.autograd.grad(value, x) for value in (target(x) / target.lam, bonus)))


def test_accumulation_and_loss_scaling_steer_alike():
    whole, parts, scaler = Run(nn.ReLU()), Run(nn.ReLU()), torch.amp.GradScaler("cpu")
    for _ in range(9):
        parts.optimizer.zero_grad()
        for _ in range(2):
            scaler.scale(parts(parts.rows) / 2).backward()
        scaler.step(parts.optimizer)
        scaler.update()
        parts.target.step()
    assert_close(parts.target.lam, whole.fit(9).target.lam, rtol=1e-3, atol=0)


def test_an_overflow_does_not_set_the_unit():
    run = Run()
    (run(run.rows) * torch.inf).backward()
    run.target.step()
    assert run.target.lam == 0 < run.fit(4).target.lam.abs() < 1


def test_half_precision_keeps_the_state_wide():
    run = Run().fit(5)
    before = copy.deepcopy(dict(run.named_buffers()))
    assert_close(dict(run.bfloat16().named_buffers()), before, rtol=0, atol=0)
    run(run.rows.bfloat16()).backward()
    with torch.autocast("cpu"):
        assert Run().fit(9).target.lam.isfinite()


def test_padding_counts_for_nothing():
    padded, plain = (Run().fit(5).target for _ in range(2))
    x = torch.randn(2, 3, 9).relu()
    x[1, 1:] = torch.nan
    mask = torch.tensor([[1, 1, 1], [1, 0, 0]])
    value = padded(x.requires_grad_(), mask)
    assert_close(value, plain(x[mask.bool()]))
    assert not torch.autograd.grad(value, x)[0][1, 1:].any()
    for target in (padded, plain):
        target.step()
    assert_close(padded.state_dict(), plain.state_dict())
    assert plain(x, mask * 0) == 0


def test_eval_changes_nothing():
    run = Run().fit(5)
    before = copy.deepcopy(run.state_dict())
    run.eval()(run.rows).backward()
    run.target.step()
    assert run.target(run.rows) == 0
    assert_close(run.state_dict(), before, rtol=0, atol=0)
    assert_close(run.train().fit(8).state_dict(), Run().fit(13).state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("stop", [0, 7, 40])
def test_resumes_exactly(stop):
    first, second, file = Run().fit(stop), Run(), io.BytesIO()
    torch.save([first.state_dict(), first.optimizer.state_dict()], file)
    for part, state in zip((second, second.optimizer), torch.load(io.BytesIO(file.getvalue()), weights_only=True)):
        part.load_state_dict(state)
    assert_close(second.fit(10).state_dict(), first.fit(10).state_dict(), rtol=0, atol=0)


def test_reads_nothing_from_the_device(device):
    run = Run().to(device)
    rows = run.rows.to(device)
    with no_default_device(), HostSyncs() as syncs:
        for _ in range(5):
            run(rows).backward()
            run.target.step()
    assert syncs.count == 0


@pytest.mark.skipif(torch.__version__ < "2.14", reason="older torch may break the graph at a hook")
def test_compiles_once():
    torch.compiler.reset()
    run, graphs = Run(), []
    loss = torch.compile(run, fullgraph=True, backend=lambda graph, inputs: graphs.append(graph) or graph.forward)
    assert_close(run.fit(37, loss).state_dict(), Run().fit(37).state_dict())
    assert len(graphs) == 1


def test_a_short_batch_draws_a_warning_at_the_start_and_never_ends_the_run():
    target = te.TargetPenalty(5, 10)
    with pytest.warns(RuntimeWarning, match="more than the 4 entries") as caught:
        target(torch.ones(9, 4))
    assert caught[0].filename == __file__
    target.step()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert target(torch.ones(9, 4)).isfinite()


def test_one_warning_when_the_count_is_out_of_reach():
    with pytest.warns(RuntimeWarning, match="32, not 4.*exact zeros") as caught:
        run = Run(nn.Sigmoid(), steps=20).fit(25)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert run.encoder.weight.isfinite().all()


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: te.TargetPenalty(0, 10), "count"),
        (lambda: te.TargetPenalty(0.5, 10, alpha=1), "at least 1"),
        (lambda: te.TargetPenalty(2, 10, bound="least"), "bound"),
        (lambda: te.TargetPenalty(2, 10, alpha=0, logits=True), "no zeros"),
        (
            lambda: te.TargetPenalty(2, 10)(torch.ones(3, 3, 3, 4), torch.ones(3, 3)),
            r"mask must have shape \(3, 3, 3\)",
        ),
    ],
)
def test_bad_arguments_are_named(call, word):
    with pytest.raises(ValueError, match=word):
        call()
