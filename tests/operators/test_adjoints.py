"""Operators that a user wrote: wrong adjoints, and maps that are linear over the reals only."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from torch.testing import assert_close

import torch_enz as te
from tests.helpers import relative_error
from torch_enz.operators import as_operator, check_adjoint

rng = np.random.default_rng(0)
M = rng.standard_normal((30, 40))
C = M + 1j * rng.standard_normal((30, 40))
x = np.zeros(40)
x[[3, 17, 31]] = 1, -2, 1.5
SOLVERS = {
    "recover": te.recover,
    "ENZRecovery": te.ENZRecovery(),
    "least squares": te.ReweightedLeastSquares(te.L1Penalty(), 1e-3),
    "FISTA": te.baselines.FISTA(1e-3),
}
each_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


def decay(v):
    return lfilter([1], [1, -0.7], v)


FAULTS = {
    "multiply the adjoint by 40": (np.fft.fft, np.fft.ifft),
    "multiply the adjoint by -1": (M.dot, lambda y: -M.T @ y),
    "must also be conjugated": (C.dot, C.T.dot),
    "runs backwards": (decay, decay),
    "not linear": (lambda v: np.maximum(M @ v, 0), M.T.dot),
    "not the inverse": (M.dot, np.linalg.pinv(M).dot),
}


@each_solver
@pytest.mark.parametrize("advice", FAULTS)
def test_a_wrong_adjoint_is_named(solve, advice):
    with pytest.raises(ValueError, match=f"adjoint of A does not match.*{advice}"):
        solve(FAULTS[advice], FAULTS[advice][0](x))


def test_a_nearly_right_adjoint_serves_with_a_warning():
    near = M + 0.03 * rng.standard_normal(M.shape)
    with pytest.warns(te.RecoveryWarning, match="adjoint of A is off by"):
        result = te.recover((M.dot, near.T.dot), M @ x)
    error = relative_error(result.x, torch.tensor(x))
    assert 1e-3 < error < 0.1 and result.expected_error > error / 3


@pytest.mark.parametrize("solve", [te.recover, te.ENZRecovery()])
def test_a_sensor_that_saturates_only_at_the_answer_is_flagged(solve):
    with pytest.warns(te.RecoveryWarning, match="A itself gives another Ax"):
        result = solve((lambda v: np.clip(M @ v, -500, 500), M.T.dot), 1000 * M @ x)
    assert not result.converged and (result.expected_error is None or result.expected_error > 0.5)


REAL_LINEAR = {
    "real FFT": ((lambda v: np.fft.rfft(v)[:16], lambda y: 40 * np.fft.ifft(y, 40).real), x),
    "real part": ((lambda v: (C @ v).real, lambda y: C.conj().T @ y.astype(float, casting="safe")), x * (1 + 2j)),
    "conjugate": ((lambda v: C @ v.conj(), lambda y: C.T @ y.conj()), x * (1 + 2j)),
}


@each_solver
@pytest.mark.parametrize("name", REAL_LINEAR)
def test_maps_that_are_linear_over_the_reals(solve, name):
    pair, truth = REAL_LINEAR[name]
    result = solve(pair, pair[0](truth))
    assert result.converged and result.x.is_complex() == np.iscomplexobj(truth)
    assert relative_error(result.x, torch.tensor(truth)) < 1e-2


def test_a_lasso_on_such_a_map_penalises_the_modulus():
    (product, adjoint), truth = REAL_LINEAR["real part"]
    found = te.baselines.FISTA(2.0)((product, adjoint), product(truth)).x
    correlation = torch.tensor(adjoint(product(truth) - product(found.numpy())))
    assert_close(correlation[found != 0], 2 * found[found != 0].sgn(), atol=1e-4, rtol=0)


def test_options_name_the_callers_own_columns():
    pair, truth = REAL_LINEAR["real part"]
    b = np.ma.masked_where(np.arange(30) == 4, pair[0](truth))
    for options in ({"groups": np.arange(40) // 2}, {"unpenalized": [0, 39]}, {"outliers": True}):
        assert relative_error(te.recover(pair, b, **options).x, torch.tensor(truth)) < 1e-6
    assert_close(te.recover(pair, pair[0](x), real=True).x, torch.tensor(x))
    assert relative_error(te.ENZRecovery(x0=truth)(pair, b).x, torch.tensor(truth)) < 1e-6


def test_the_real_fft_of_pylops():
    pylops = pytest.importorskip("pylops")
    transform = pylops.signalprocessing.FFT(64, real=True)
    A = pylops.Restriction(64, np.sort(rng.permutation(64)[:30])) * transform.H
    spectrum = np.zeros(33, complex)
    spectrum[[5, 20]] = 1 + 1j, -2j
    assert_close(te.recover(A, A @ spectrum).x, torch.tensor(spectrum))
    assert check_adjoint(A) < 1e-12 and check_adjoint(transform) < 1e-12


def test_the_check_follows_the_operators_device(device):
    seen = set()

    class Scaling(te.operators.Operator):
        shape = (3, 3)

        def __init__(self):
            self.weights = torch.arange(3.0, device=device)

        def forward(self, x):
            seen.add(x.device.type)
            return x * self.weights

        adjoint = forward

    assert check_adjoint(Scaling().H @ Scaling()) < 1e-12 and seen == {device.type}


def test_functions_on_another_device_are_told_to_name_it():
    elsewhere = torch.ones(3, device="meta")
    with pytest.raises(ValueError, match="pass device="):
        check_adjoint(as_operator((lambda v: v * elsewhere,) * 2, (3, 3)))
