import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bayesatten as ba

RNG = np.random.default_rng(0)
A = RNG.normal(size=(4, 6)) * [3, 2, 1, 0.3, 0.1, 0.001]
SIGMA, SD = np.array([0.1, 0.2, 0.1, 0.3]), np.array([0.5, 1, 2, 1, 1, 1])
Y = RNG.normal(size=4)
WEIGHTED = A / SIGMA[:, None] * SD


@pytest.fixture(scope="module")
def linear():
    with pm.Model() as model:
        x = pm.Normal("x", 0, SD, shape=6)
        pm.Deterministic("total", x.sum())
        pm.Normal("y", A @ x, SIGMA, observed=Y)
    return model


@pytest.mark.parametrize("rank", [0, 2, 4])
def test_a_linear_problem_gives_the_weighted_pseudoinverse(linear, rank):
    singular = np.linalg.svd(WEIGHTED, compute_uv=False)
    cutoff = 1.001 * np.append(singular, 1e-6)[rank]
    inverse = SD[:, None] * np.linalg.pinv(WEIGHTED, rcond=cutoff / singular[0]) / SIGMA
    for found in (ba.generalized_inverse(linear, cutoff=cutoff), ba.generalized_inverse(linear, rank=rank)):
        assert (found.rank, found.converged) == (rank, True)
        assert_allclose(found.singular_values, singular)
        assert_allclose(found.map["x"], inverse @ Y, atol=1e-12)
        assert_allclose(found.resolution, inverse @ A, atol=1e-12)
        assert_allclose(found.covariance, inverse * SIGMA**2 @ inverse.T, atol=1e-12)
        assert_allclose(found.information_density, A @ inverse * SIGMA / SIGMA[:, None], atol=1e-12)
        assert_allclose(found.sd["total"] ** 2, found.covariance.sum(), atol=1e-12)
        assert_allclose(found.importance.sum(), rank)


def test_the_least_constrained_parameter_gets_the_smallest_error(linear):
    generalized, bayesian = ba.generalized_inverse(linear).sd["x"] / SD, ba.linearize(linear).sd["x"] / SD
    assert generalized.argmin() == bayesian.argmax() == 5


def test_the_spread_of_an_even_average_is_the_width_averaged():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        pm.Normal("y", pm.math.stack([x[0], x[1] + x[2]]), 0.1, observed=[1, 2])
        found = ba.generalized_inverse()
    assert_allclose(found.kernels("x"), [[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]], atol=1e-12)
    assert_allclose(found.spread("x", [5, 10, 10]), [5, 20, 20])
    assert list(found.summary().index) == ["x[0]", "x[1]", "x[2]"]


def test_correlated_priors_give_the_smallest_change_in_their_metric():
    covariance = 0.8 ** np.abs(np.subtract.outer(range(6), range(6)))
    with pm.Model():
        pm.Normal("y", A @ pm.MvNormal("x", np.zeros(6), covariance), SIGMA, observed=Y)
        found = ba.generalized_inverse(cutoff=0)
    assert_allclose(found.map["x"], covariance @ A.T @ np.linalg.solve(A @ covariance @ A.T, Y))


def test_a_nonlinear_problem_of_full_rank_gives_least_squares():
    t = np.linspace(0, 4, 15)
    y = 3 * np.exp(-0.8 * t) + np.random.default_rng(1).normal(0, 0.05, 15)
    best, covariance = optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), t, y, sigma=0.05, absolute_sigma=True
    )
    with pm.Model():
        pm.Normal("y", pm.Flat("a") * pm.math.exp(-pm.Flat("k") * t), 0.05, observed=y)
        with pytest.raises(ValueError, match="prior of a gives it no scale"):
            ba.generalized_inverse(start={"a": 1, "k": 3})
        found = ba.generalized_inverse(start={"a": 1, "k": 3}, parameter_sd=10)
        stopped = ba.generalized_inverse(start={"a": 1, "k": 3}, parameter_sd=10, max_iterations=1)
    assert_allclose([found.map["a"], found.map["k"]], best, rtol=1e-5)
    assert_allclose(found.covariance, covariance, rtol=1e-4)
    assert found.converged
    assert not stopped.converged
    assert "not converged" in repr(stopped)
