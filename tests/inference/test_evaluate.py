"""The NumPy evaluation of a graph against PyTensor's own."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from bayesatten.inference.evaluate import compile_graph

X = pt.dmatrix("x")
GRAPHS = {
    "small integers": lambda: pt.mul(np.int8(11), np.int8(11), X) + pt.exp(np.int8(3)),
    "switch": lambda: pt.switch((X > 0) & (X < 1), 1, X**2).sum(axis=0) / 3,
    "shapes": lambda: X.T[None, :, None].squeeze(0).reshape((-1, 1))[::-1].mean(),
    "indexing": lambda: X[[0, 0, 2], [1, 1, 0]].sum() * pt.zeros(4)[[1, 1, 3]].inc(X[0]),
    "algebra": lambda: pt.linalg.cholesky(X @ X.T + pt.eye(3)),
    "special": lambda: (
        pt.gammaln(abs(X)) + pt.erf(X) + pt.sigmoid(X) + pt.maximum(X, 0.2) + pt.cumsum(X, axis=1)
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients_equal_pytensors(name):
    value = GRAPHS[name]()
    outputs, x = [value, pt.grad((value**2).sum(), X)], np.random.default_rng(0).normal(size=(3, 3))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        theirs = pytensor.function([X], outputs, mode=pytensor.compile.mode.Mode("py", None))(x)
    for ours, expected in zip(compile_graph([X], outputs)(x), theirs, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-12)


def test_the_numba_backend_gives_the_same_fit():
    import pymc as pm

    import bayesatten as ba

    with pm.Model():
        pm.Normal("d", pt.exp(pm.Normal("x", 0, 1)), 0.1, observed=2.0)
        np.testing.assert_allclose(ba.linearize(backend="numba").summary(), ba.linearize().summary())
