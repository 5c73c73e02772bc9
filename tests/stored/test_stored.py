"""Objects that the releases pickled."""

import copy
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import relative_error
from tests.stored.write import train


@pytest.fixture
def stored():
    return torch.load(Path(__file__).with_name("5e98467.pt"), weights_only=False)


def test_penalties_give_the_same_value(stored):
    for penalty, value in stored["penalties"]:
        assert_close(penalty(stored["problem"][2]), value)
        assert repr(penalty).startswith(type(penalty).__name__)


def test_solvers_and_their_results(stored):
    A, b, _ = stored["problem"]
    for solver, result in stored["solvers"]:
        assert relative_error(solver(A, b).x, result.x) < (0.02 if solver.lam is None else 1e-3)
        assert repr(solver).startswith(type(solver).__name__)
    result = stored["solvers"][1][1]
    assert [step.iteration for step in result.history] == list(range(1, result.iterations + 1))


def test_a_target_penalty_goes_on_alike_from_a_pickle_and_from_its_state(stored):
    run, state = stored["target"]
    model, optimizer, _ = copy.deepcopy(run)
    loaded = te.TargetPenalty(3, 400, alpha=1)
    loaded.load_state_dict(state)
    for target in (run[2], loaded):
        assert target.lam == state["controller.strength"] and target.steps_taken == 100
    before = te.enz(model(torch.randn(500, 8)), dim=-1).mean()
    outputs = train(run, 200)
    assert_close(train((model, optimizer, loaded), 200), outputs)
    assert te.enz(outputs, dim=-1).mean() < 3.15 < before


def test_a_sparsifier_goes_on_to_its_sparsity(stored):
    train(stored["sparsifier"], 100)
    assert stored["sparsifier"][0].weight.count_nonzero() == 16


def test_objects_that_follow_an_optimizer_go_on_to_their_count():
    for run in torch.load(Path(__file__).with_name("5e98467-attached.pt"), weights_only=False):
        train(run, 100)
        assert run[0].weight.count_nonzero() == 16 and run[2].state_dict()["step"] == 200


def early(release):
    pytest.importorskip("sklearn")
    return torch.load(Path(__file__).with_name(f"{release}.pt"), weights_only=False)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("release", ["794c298", "eb46314"])
def test_modules_of_the_first_releases_give_what_they_gave(release):
    stored = early(release)
    A, b, _ = stored["problem"]
    for module, inputs, output in stored["calls"]:
        assert_close(copy.deepcopy(module)(*inputs), output)
    for solver, result in stored["solvers"]:
        assert relative_error(solver(A, b).x, result.x) < 0.01 and result.kind is None
    estimator, predictions = stored["estimator"]
    assert_close(estimator.predict(A.numpy()), predictions)
    assert estimator.fit(A.numpy(), b.numpy()).score(A.numpy(), b.numpy()) > 0.99


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_a_run_of_the_second_release_goes_on_to_its_count():
    gate, optimizer, target, lam = early("eb46314")["run"]
    assert isinstance(target, te.TargetPenalty) and target.lam == lam and target.steps_taken == 40
    assert optimizer.param_groups[0]["params"][0] is gate.log_threshold
    target.load_state_dict(target.state_dict())
    for batch in torch.randn(960, 32, 30):
        optimizer.zero_grad()
        codes = gate.train()(batch)
        ((codes - batch).square().mean() + target(codes)).backward()
        optimizer.step()
        target.step()
    assert gate(torch.randn(1000, 30)).count_nonzero() / 1000 == pytest.approx(3, rel=0.2)
