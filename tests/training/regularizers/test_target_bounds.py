"""TargetPenalty under a bound, on an optimizer, and behind the layers that say what is counted."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torch_enz as te

pytestmark = pytest.mark.filterwarnings("error:TargetPenalty ended")
STEPS = 400


class Policy(nn.Module):
    """Logits of 32 actions. The task pulls them to a single action, or with ``pull=-1`` to all alike."""

    def __init__(self, count, spread=1.0, pull=1, hooked=True, **options):
        super().__init__()
        torch.manual_seed(0)
        self.table = nn.Parameter(spread * torch.randn(16, 32))
        self.pull = pull
        self.optimizer = torch.optim.Adam([self.table], 0.05, fused=True)
        self.target = te.TargetPenalty(
            count, STEPS, logits=True, optimizer=self.optimizer if hooked else None, **options
        )

    def fit(self, steps=STEPS, call_step=False):
        """The count and the strength after each step."""
        trace = []
        for _ in range(steps):
            logits = self.table * 1
            task = -logits.softmax(-1)[:, 0].mean() if self.pull > 0 else -logits.log_softmax(-1).mean()
            self.optimizer.zero_grad()
            (task + self.target(logits)).backward()
            self.optimizer.step()
            if call_step:
                self.target.step()
            trace.append([te.enz(logits.detach(), dim=-1, logits=True).mean(), self.target.lam.clone()])
        return torch.tensor(trace).T


@pytest.mark.parametrize(("bound", "pull", "spread", "sign"), [("lower", 1, 1.0, -1), ("upper", -1, 4.0, 1)])
def test_a_bound_has_one_sign_and_acts_only_where_it_is_broken(bound, pull, spread, sign):
    counts, strengths = Policy(6, spread, pull, bound=bound).fit()
    holds = sign * (counts - 6) < 0
    assert holds[0] and not strengths[holds].any()
    assert (sign * strengths).min() == 0 < (sign * strengths).max()
    assert counts[-40:].mean() == pytest.approx(6, rel=0.1)


@pytest.mark.parametrize(("bound", "count", "pull"), [("lower", 3, -1), ("upper", 30, 1)])
def test_a_bound_that_always_holds_changes_nothing_and_draws_no_warning(bound, count, pull):
    counts, strengths = Policy(count, pull=pull, bound=bound).fit()
    assert not strengths.any() and abs(counts[-1] / count - 1) > 0.5


def test_a_count_rises_without_falling_first_or_overshooting():
    counts, _ = Policy(16, spread=3.0).fit()
    assert counts[0] < 6 and counts.min() > 0.9 * counts[0] and counts.max() < 1.15 * 16
    assert counts[-1] == pytest.approx(16, rel=0.05)


def test_the_optimizer_steps_it_once_whether_or_not_step_is_called():
    by_hand = Policy(6, hooked=False).fit(30, call_step=True)
    assert by_hand[1].any()
    for call_step in (False, True):
        assert_close(Policy(6).fit(30, call_step), by_hand, rtol=0, atol=0)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module))])
def test_a_copy_follows_its_own_optimizer(duplicate):
    original = Policy(6)
    original.fit(10)
    twin = duplicate(original)
    trace = twin.fit(10)
    assert original.target.steps_taken == 10
    assert_close(trace, original.fit(10), rtol=0, atol=0)


def test_two_targets_give_few_experts_to_each_token_and_all_to_the_batch():
    torch.manual_seed(0)
    router = nn.Linear(12, 8)
    optimizer = torch.optim.Adam(router.parameters(), 0.02, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 800)
    each = te.TargetPenalty(2, 800, alpha=1, optimizer=optimizer)
    batch = te.TargetPenalty(7, 800, alpha=1, bound="lower", optimizer=optimizer)
    usage = te.Usage()
    for _ in range(800):
        gates = router(torch.randn(256, 12)).softmax(-1)
        optimizer.zero_grad()
        (-gates[:, 0].mean() + each(gates) + batch(usage(gates))).backward()  # the task wants one expert for all
        optimizer.step()
        schedule.step()
    gates = router(torch.randn(4096, 12)).softmax(-1)
    assert te.enz(gates, dim=-1).mean().item() == pytest.approx(2, rel=0.05)
    assert te.enz(gates.mean(0)) > 0.97 * 7


def embed(loss_scale, steps):
    """Two noisy views are pulled together, which one direction would do best."""
    torch.manual_seed(0)
    encoder = nn.Linear(16, 12)
    optimizer = torch.optim.Adam(encoder.parameters(), 0.01, eps=1e-20, fused=True)
    target = te.TargetPenalty(8, 600, alpha=1, optimizer=optimizer)
    for _ in range(steps):
        embeddings = functional.normalize(encoder(torch.randn(64, 16) + 0.5 * torch.randn(2, 64, 16)).flatten(0, 1))
        optimizer.zero_grad()
        (loss_scale * functional.mse_loss(*embeddings.chunk(2)) + target(te.SingularValues()(embeddings))).backward()
        optimizer.step()
    return embeddings.detach()


def test_an_effective_rank_is_held():
    assert te.effective_rank(embed(1.0, 600)).item() == pytest.approx(8, rel=0.1)


def test_the_unit_of_the_loss_does_not_matter_behind_a_layer():
    assert_close(embed(2.0**-12, 40), embed(2.0**12, 40))
