"""Cut a table into folds for cross-validation, with the unpenalized columns N projected out of each training set.

The QR factor of a training set [N A b] holds all that a linear fit needs. Its top rows give the fit on N, and the
rest is a problem without N that has no more rows than columns.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ....measures._magnitudes import energy

FOLDS = 5


class Fold(NamedTuple):
    A: Tensor  # (r, n), with r ≤ n + B
    b: Tensor  # (B, r)
    on_unpenalized: Tensor  # (p, n + B): the regression of [A b] on N
    test: Tensor  # the held-out rows of [A b], less what that regression predicts of them

    def held_out(self, x: Tensor) -> Tensor:
        """The residuals there of coefficients (..., B, n)."""
        n = self.A.shape[1]
        return self.test[:, n:].T - x @ self.test[:, :n].T

    def unpenalized(self, x: Tensor) -> Tensor:
        """The coefficients (B, p) of N that go with x (B, n)."""
        n = self.A.shape[1]
        return self.on_unpenalized[:, n:].T - x @ self.on_unpenalized[:, :n].T


class Split(NamedTuple):
    folds: list[Fold]
    whole: Fold


def split(N: Tensor, A: Tensor, b: Tensor) -> Split:
    """For N (m, p), A (m, n) and b (B, m).

    The rows are dealt out in the order of b. Every fold then spans its range, whatever the order of the table.
    """
    p, n = N.shape[1], A.shape[1]
    order = energy(A)[:, 0].float().argsort(stable=True)  # breaks ties in b; float32 hides a change of units
    table = torch.cat([N, A, b.T], 1)[order[b[0, order].argsort(stable=True)]]
    tests = [table[start::FOLDS] for start in range(FOLDS)]
    factors = [_triangle(test) if len(test) > table.shape[1] else test for test in tests]

    def fold(training: list[Tensor], test: Tensor) -> Fold:
        factor = _triangle(torch.cat(training))
        regression = torch.linalg.pinv(factor[:p, :p]) @ factor[:p, p:]
        return Fold(factor[p:, p : p + n], factor[p:, p + n :].T, regression, test[:, p:] - test[:, :p] @ regression)

    return Split([fold(factors[:i] + factors[i + 1 :], test) for i, test in enumerate(tests)], fold(factors, table[:0]))


def _triangle(rows: Tensor) -> Tensor:
    return torch.linalg.qr(rows, mode="r")[1]
