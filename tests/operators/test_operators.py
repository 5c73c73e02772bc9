import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_enz as te
from torch_enz.operators import SubsampledDCT, SubsampledFourier, as_operator, check_adjoint, compose


@pytest.mark.parametrize("size", [(1,), (2,), (15,), (16,), (5, 6)])
@pytest.mark.parametrize("grad", [True, False])
def test_transforms_match_scipy(size, grad, device):
    x = torch.randn(3, *size, dtype=torch.complex128)
    indices = torch.randint(x[0].numel(), (9,))  # with repeats
    for kind, reference in ((SubsampledDCT, scipy.fft.dctn), (SubsampledFourier, scipy.fft.fftn)):
        expected = reference(x.numpy(), axes=range(1, x.ndim), norm="ortho").reshape(3, -1)[:, indices.numpy()]
        with torch.set_grad_enabled(grad):
            assert_close(kind(size, indices)(x.flatten(1).to(device)).cpu().numpy(), expected)
            assert check_adjoint(kind(size, indices), device=device) < 1e-12


def test_mask_and_composition():
    mask, matrix, x = torch.rand(4, 4) < 0.5, torch.randn(16, 5), torch.randn(5)
    operator = compose(SubsampledFourier((4, 4), mask), matrix)
    assert_close(operator(x), torch.fft.fft2((matrix @ x).view(4, 4), norm="ortho")[mask])
    assert check_adjoint(operator) < 1e-6
    with pytest.raises(ValueError, match="inner sizes"):
        compose(matrix, matrix)
    with pytest.raises(ValueError, match="indices"):
        SubsampledDCT(4, [4])


def test_adjoint_check_finds_a_missing_conjugate():
    matrix = np.random.default_rng(0).normal(size=(4, 6, 2)) @ [1, 1j]
    assert check_adjoint(as_operator((matrix.dot, matrix.conj().T.dot), (4, 6))) < 1e-12
    with pytest.raises(ValueError, match="does not match"):
        check_adjoint(as_operator((matrix.dot, matrix.T.dot), (4, 6)))


def test_finite_differences_match_numpy(device):
    x = torch.randn(2, 3, 5, 6)
    periodic = np.stack([np.roll(x.numpy(), -1, axis) - x.numpy() for axis in (-1, -2)], -3)
    assert_close(te.FiniteDifference()(x.to(device)).cpu().numpy(), periodic)
    periodic[..., 0, :, -1] = periodic[..., 1, -1, :] = 0
    assert_close(te.FiniteDifference("neumann")(x).numpy(), periodic)
    assert te.FiniteDifference()(torch.tensor([[3, 1]], dtype=torch.uint8))[0].tolist() == [[-2, 2]]


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
@pytest.mark.parametrize("diagonals", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (2, 4, 5)])
def test_finite_difference_adjoint_is_the_transpose(boundary, diagonals, shape):
    difference = te.FiniteDifference(boundary, diagonals=diagonals)
    x = torch.randn(shape, dtype=torch.float64, requires_grad=True)
    y = torch.randn_like(difference(x))
    assert_close(difference.adjoint(y), torch.autograd.grad(difference(x), x, y)[0])
    assert_close(torch.no_grad()(difference)(x), difference(x))


def test_finite_differences_as_an_operator():
    difference, x = te.FiniteDifference("neumann"), torch.zeros(6, 9, dtype=torch.float64)
    x[2, 3] = x[4, 7] = 1
    blur = te.operators.Convolution(torch.rand(3, 3), x.shape)
    torch.testing.assert_close(te.operators.compose(difference, blur)(x.flatten()), difference(blur(x)).flatten())
    torch.testing.assert_close(te.recover(difference, difference(x)).x, x)
    assert te.operators.check_adjoint(difference) < 1e-12
    assert te.operators.as_operator(te.FiniteDifference(shape=(6, 9))).shape == (108, 54)
    assert te.operators.compose(torch.ones(3, 50), difference).shape == (3, 25)
    with pytest.raises(ValueError, match="shape="):
        te.operators.as_operator(difference)


@pytest.mark.parametrize(("boundary", "mode"), [("unknown", "reflect"), ("periodic", "wrap"), ("zero", "constant")])
@pytest.mark.parametrize(("kernel", "shape"), [((1,), (1,)), ((4,), (17,)), ((5,), (30,)), ((3, 4), (6, 7))])
def test_convolutions_match_scipy(boundary, mode, kernel, shape):
    kernel, x = np.random.default_rng(0).normal(size=kernel), np.random.default_rng(1).normal(size=shape)
    A = te.operators.Convolution(kernel, shape, boundary)
    assert_close(A(x).numpy(), scipy.ndimage.convolve(x, kernel, mode=mode))
    assert check_adjoint(A) < 1e-12


def test_a_kernel_must_have_the_axes_of_its_input():
    with pytest.raises(ValueError, match=r"\(h,\) for a signal of shape \(9,\), got \(3, 3\)"):
        te.operators.Convolution(torch.ones(3, 3), 9)
    with pytest.raises(ValueError, match=r"\(h, w\) for an image"):
        te.operators.Convolution(torch.ones(3), (9, 9))


MATRIX = np.random.default_rng(0).normal(size=(5, 16, 2)) @ [1, 1j]
OPERATORS = {
    "Dense": lambda: as_operator(MATRIX),
    "Sparse": lambda: as_operator(scipy.sparse.csr_array(MATRIX)),
    "Functions": lambda: as_operator((MATRIX.dot, MATRIX.conj().T.dot), MATRIX.shape),
    "SubsampledFourier": lambda: SubsampledFourier(16, [1, 5, 6]),
    "SubsampledDCT": lambda: SubsampledDCT((4, 4), [1, 5, 6]),
    "Mask": lambda: te.operators.Mask(np.eye(4)),
    "Convolution": lambda: te.operators.Convolution([1.0, 2.0, 4.0], 16),
    "FiniteDifference": lambda: as_operator(te.FiniteDifference(shape=(2, 8))),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_multiply_as_their_matrices_do(name):
    A, rng = OPERATORS[name](), np.random.default_rng(1)
    matrix = A(torch.eye(16, dtype=torch.float64)).numpy().T
    x, y = rng.normal(size=(16, 3)), rng.normal(size=(3, len(matrix), 2)) @ [1, 1j]
    for found, expected in (
        (A @ x, matrix @ x),
        (A @ x[:, 0], matrix @ x[:, 0]),
        (y @ A, y @ matrix),
        (A.H @ y[0], matrix.conj().T @ y[0]),
        ((A.H @ A) @ x, matrix.conj().T @ matrix @ x),
        (A(x.T).numpy(), x.T @ matrix.T),
        (A.adjoint(y).numpy(), y @ matrix.conj()),
        ((torch.from_numpy(y) @ A).numpy(), y @ matrix),
    ):
        assert_close(found, expected)
    assert A.H.H is A and repr(A).startswith(name)
    with pytest.raises(ValueError, match=r"16\) and \(15,\)"):
        A @ x[1:, 0]


def test_a_finite_difference_is_an_operator_of_any_size():
    difference, x = te.FiniteDifference(), torch.randn(5, 5)
    assert isinstance(difference, te.operators.Operator) and isinstance(difference, torch.nn.Module)
    assert_close(difference @ x.flatten(), difference(x).flatten())
    assert_close(difference.H @ difference(x).flatten(), difference.adjoint(difference(x)).flatten())
    assert_close(difference.H(difference(x)), difference.adjoint(difference(x)))


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_differences_along_any_number_of_axes(ndim, boundary):
    x, difference = torch.randn(2, 3, 4, 5, dtype=torch.float64), te.FiniteDifference(boundary, ndim=ndim)
    beyond = 0 if boundary == "periodic" else -1
    expected = [np.diff(x, axis=axis, append=np.take(x.numpy(), [beyond], axis)) for axis in range(-1, -ndim - 1, -1)]
    assert_close(difference(x).numpy(), np.stack(expected, -ndim - 1))
    A = as_operator(te.FiniteDifference(boundary, ndim=ndim, shape=x.shape[-ndim:]))
    assert te.operators.check_adjoint(A) < 1e-10
    for penalty in (te.L1Penalty(), te.ENZPenalty(), te.UnnormalizedEntropyPenalty(5.0)):
        assert torch.autograd.gradcheck(torch.nn.Sequential(difference, penalty), x[0].clone().requires_grad_())


@pytest.mark.parametrize("shape", [(2, 60), (2, 4, 5, 6)])
def test_signals_and_volumes_are_recovered_from_their_differences(shape):
    x, difference = torch.zeros(shape, dtype=torch.float64), te.FiniteDifference(ndim=len(shape) - 1)
    x.view(2, -1)[:, [7, 31]] = torch.tensor([[1.0, -2], [3, 1]], dtype=x.dtype)
    assert_close(te.recover(difference, difference(x)).x, x, atol=1e-6, rtol=0)


@pytest.mark.parametrize("options", [{"ndim": 4}, {"ndim": 0}, {"ndim": 3, "diagonals": True}])
def test_a_wrong_ndim_is_named(options):
    with pytest.raises(ValueError, match="ndim"):
        te.FiniteDifference(**options)
