import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.gradient import NullTypeGradError, pushforward, verify_grad

import bayesatten as ba
from bayesatten.surface import dispersion, predict_velocities

CRUST = np.array([[20, 5.8, 3.45, 2.72], [20, 6.5, 3.8, 2.92], [0, 8, 4.65, 3.32]])
ROWS = {
    "periods": [40, 10, 10, 8, 20, 90],
    "wave": ["rayleigh", "rayleigh", "rayleigh", "love", "love", "love"],
    "kind": ["phase", "group", "phase", "group", "phase", "phase"],
    "mode": [0, 0, 0, 1, 0, 2],
}


def compiled(inputs, outputs):
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE")


def test_mixed_rows_equal_the_function():
    layers = pt.matrix()
    found = compiled([layers], predict_velocities(layers, **ROWS))(CRUST)
    rows = zip(*ROWS.values(), strict=True)
    expected = [getattr(dispersion(CRUST, period, wave, mode), kind)[0] for period, wave, kind, mode in rows]
    assert np.isnan(found[-1])
    assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("spherical", [False, True])
def test_both_derivatives_are_right_across_a_cutoff(spherical):
    def predict(layers):
        return predict_velocities(layers, **ROWS, spherical=spherical, below_cutoff="half-space")

    verify_grad(
        predict, [CRUST], rng=np.random.default_rng(0), abs_tol=1e-6, rel_tol=1e-6, mode="FAST_COMPILE"
    )
    layers, step = pt.matrix(), 1e-6 * np.random.default_rng(1).normal(size=CRUST.shape)
    velocities = predict(layers)
    run = compiled([layers], [velocities, pushforward(velocities, layers, pt.as_tensor(step))])
    assert_allclose(run(CRUST)[1], (run(CRUST + step)[0] - run(CRUST - step)[0]) / 2, rtol=1e-6)


def test_a_second_derivative_is_refused_not_wrong():
    layers = pt.matrix()
    slope = pytensor.grad(predict_velocities(layers, [10]).sum(), layers)
    with pytest.raises(NullTypeGradError):
        pytensor.grad(slope.sum(), layers)


@pytest.mark.parametrize("vs", [-1.0, 0.0, 6.0, 1e-300, 1e300])
def test_an_impossible_model_has_zero_probability(vs):
    with pm.Model() as model:
        layers = pt.as_tensor(CRUST)[1, 2].set(pm.Flat("vs"))
        pm.Normal("c", predict_velocities(layers, [10, 20]), 0.1, observed=[3.2, 3.5])
    logp = model.compile_logp(mode="FAST_COMPILE")
    assert logp({"vs": vs}) == -np.inf < logp({"vs": 3.8})


def test_numba_runs_the_op_without_python():
    layers = pt.matrix()
    velocities = predict_velocities(layers, **ROWS)
    with warnings.catch_warnings(action="error"):  # PyTensor warns when it falls back to object mode
        run = pytensor.function([layers], velocities, mode="NUMBA")
        assert_array_equal(run(np.asfortranarray(CRUST)), compiled([layers], velocities)(CRUST))
    assert np.isposinf(run(CRUST * np.nan)).all()


def test_rows_of_unequal_length_are_refused():
    with pytest.raises(ba.InputError, match="one for each of 3 periods"):
        predict_velocities(pt.matrix(), [10, 20, 30], mode=[0, 1])
