"""The online solver's linear algebra, against LAPACK."""

import ctypes
import subprocess

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from firedrake_roc.online.compiler import C_DIRECTORY

HARNESS = """
#include "qr.h"
double solve(int rows, int columns, double *A, double *b, double *x, double *y)
{
    static double T[48 * 48], U[48 * 48], column[96], squares[48], inverse[48];
    QR qr = {rows, columns, round_up(columns, 8), 0, A, T, U, column, squares, inverse};
    factorise(&qr);
    solve_normal(&qr, y);
    return least_squares(&qr, b, x);
}
"""


@pytest.fixture(scope="module")
def solve(tmp_path_factory):
    library = tmp_path_factory.mktemp("qr") / "qr.so"
    command = ["cc", "-O1", "-shared", "-fPIC", f"-I{C_DIRECTORY}", "-xc", "-", "-o", library]
    subprocess.run(command, input=HARNESS, text=True, check=True)
    function = ctypes.CDLL(str(library)).solve
    function.restype = ctypes.c_double

    def run(A, b):
        """Return x, A x + b, |A x|^2, and the solution of A^T A y = 1."""
        m, n = A.shape
        A, b = np.pad(A, [(0, -m % 4), (0, -n % 8)]), np.pad(b, (0, -m % 4))
        x, y = np.zeros(A.shape[1]), np.pad(np.ones(n), (0, -n % 8))
        gain = function(len(A), n, *(np.ctypeslib.as_ctypes(a.ravel()) for a in (A, b, x, y)))
        return x[:n], b[:m], gain, y[:n]

    return run


@given(st.integers(1, 41), st.integers(0, 10), st.integers(0, 3), st.integers(0, 99))
@example(30, 2, 1, 0)
@example(30, 10, 0, 0)
def test_agrees_with_lapack(solve, n, digits, heavy, seed):
    rng = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(rng.normal(size=(2 * n - 1, n)), full_matrices=False)
    A = left * np.logspace(0, -digits, n) @ right
    A[:heavy] *= 10.0 ** min(6, 10 - digits)
    b = A @ rng.normal(size=n) + 10.0**-digits * rng.normal(size=len(A))
    x, remainder, gain, y = solve(A, b)
    expected, inverse = np.linalg.lstsq(A, -b, rcond=0)[0], np.linalg.pinv(A, rcond=0)
    assert np.linalg.norm(x - expected) <= 1e-4 * np.linalg.norm(expected)
    assert np.abs(remainder - (A @ x + b)).max() <= 1e-12 * np.abs(A).max() * np.abs(x).sum()
    assert gain == pytest.approx(np.sum((A @ x) ** 2), rel=1e-6)
    assert np.linalg.norm(y - inverse @ inverse.sum(axis=0)) <= 1e-4 * np.linalg.norm(y)


@pytest.mark.parametrize("factor", [0, 1, 0.3])
def test_dependent_columns_leave_the_least_residual(solve, factor):
    A, b = np.hsplit(np.random.default_rng(0).normal(size=(17, 10)), [9])
    A[:, 5] = factor * A[:, 2]
    x, _, _, _ = solve(A, b[:, 0])
    assert x[5] == 0 and np.abs(A.T @ (A @ x + b[:, 0])).max() < 1e-12


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("column", [0, 4, 8])
def test_overflow_never_passes_for_a_step(solve, value, column):
    A = np.random.default_rng(0).normal(size=(17, 9))
    A[3, column] = value
    assert not np.isfinite(solve(A, np.ones(17))[0]).all()
