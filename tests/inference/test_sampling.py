"""Sampling, the comparison, the importance check and calibration, on posteriors known in closed form."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import bayesatten as ba

QUIET = {"progressbar": False, "random_seed": 1}


@pytest.fixture(scope="module")
def mixed():
    """A linear Gaussian part, and a rate whose posterior is Gamma(2, 3)."""
    t = np.linspace(10, 11, 12)
    with pm.Model(coords={"term": ["level", "slope"]}) as model:
        line = pm.Normal("line", 0, 100, dims="term")
        pm.Deterministic("middle", line[0] + 10.5 * line[1])
        pm.Normal("y", line[0] + line[1] * t, 0.1, observed=pm.Data("values", 2 * t + np.sin(40 * t) / 10))
        pm.Potential("count", pm.logp(pm.Poisson.dist(2 * pm.Exponential("rate", 1)), 1))
    fit = ba.linearize(model)
    return model, fit, ba.sample(model, fit, **QUIET)


def test_a_linear_gaussian_holds_and_a_skewed_rate_does_not(mixed):
    _, fit, posterior = mixed
    table = ba.compare(fit, posterior)
    linear = table.loc[["line[level]", "line[slope]", "middle"]]
    assert (linear["verdict"] == "holds").all()
    assert (linear["shift"].abs() < 4 * linear["shift_mcse"]).all()
    assert ((linear["sd_ratio"] - 1).abs() < 4 * linear["sd_ratio_mcse"]).all()
    np.testing.assert_allclose(linear[["inside_68", "inside_95"]].mean(), [0.68, 0.95], atol=0.03)
    assert (
        stats.kstest(posterior["posterior"]["rate"].to_numpy().ravel(), stats.gamma(2, scale=1 / 3).cdf)[0]
        < 0.04
    )
    assert table.loc["rate", "shift"] == pytest.approx(2**-0.5, abs=0.1)
    assert table.loc["rate", "sd_ratio"] == pytest.approx(2**-0.5, abs=0.07)
    assert table.loc["rate", "verdict"] in ("shifted", "too narrow")
    assert next(iter(table.attrs["direction"]["weights"])) == "rate"


def test_arviz_takes_the_result(mixed):
    posterior = mixed[2]
    assert az.summary(posterior).loc["line[slope]", "ess_bulk"] > 1000
    expected = stats.norm.logpdf(
        posterior["observed_data"]["y"][3],
        posterior["posterior"]["line"] @ xr.DataArray([1, 10 + 3 / 11], dims="term"),
        0.1,
    )
    np.testing.assert_allclose(posterior["log_likelihood"]["y"][..., 3], expected, atol=1e-5)
    assert 1 < az.loo(posterior).p < 3
    assert posterior["posterior_predictive"]["y"].std(("chain", "draw")).mean() == pytest.approx(
        0.108, abs=0.005
    )
    plt.switch_backend("agg")
    for plot in (az.plot_trace, az.plot_pair, az.plot_ppc_dist):
        assert plot(posterior.isel(draw=slice(100), missing_dims="ignore")).viz["figure"].item().axes
    plt.close("all")


def test_the_seed_fixes_the_draws_and_new_data_is_sampled(mixed):
    model, fit, posterior = mixed
    xr.testing.assert_equal(ba.sample(model, fit, cores=1, **QUIET)["posterior"], posterior["posterior"])
    before = model["values"].get_value()
    moved = ba.sample(model, ba.linearize(model, data={"values": before + 5}), predictive=False, **QUIET)
    pm.set_data({"values": before}, model=model)
    assert moved["posterior"]["middle"].mean() == pytest.approx(fit.map["middle"] + 5, abs=0.005)


def banana():
    with pm.Model() as model:
        x, y = pm.Normal("x", 0, 1), pm.Normal("y", 0, 10)
        pm.Normal("d", y - x**2, 0.3, observed=0.0)
    return model


def test_a_curved_posterior_fails():
    model = banana()
    fit = ba.linearize(model)
    table = ba.compare(fit, ba.sample(model, fit, target_accept=0.99, **QUIET))
    assert table.loc["y", "verdict"] == "too narrow" and table.attrs["direction"]["sd_ratio"] < 0.4
    assert ba.importance_check(model, fit).doubtful


def test_importance_sampling_accepts_a_gaussian_and_doubts_a_bound():
    with pm.Model() as model:
        pm.Normal("x", [1, 2], [3, 4])
    check = ba.importance_check(model, ba.linearize(model))
    assert not check.doubtful and check.efficiency == pytest.approx(1)
    with pm.Model() as model:
        pm.HalfNormal("x", 1)
    assert "impossible" in ba.importance_check(model, ba.linearize(model)).message


def test_each_verdict_is_given_where_it_is_due():
    rng, shape = np.random.default_rng(0), (4, 1000)
    draws = {
        "holds": rng.normal(0, 1, shape),
        "too narrow": rng.normal(0, 1.5, shape),
        "too wide": rng.normal(0, 0.6, shape),
        "shifted": rng.normal(0.6, 1, shape),
        "not Gaussian": rng.choice([-0.93, 0.93], shape) + rng.normal(0, 0.37, shape),
        "sampler unreliable": rng.normal(0, 1, shape) + np.arange(4)[:, None],
    }
    with pm.Model(coords={"case": list(draws)}):
        pm.Normal("x", dims="case")
        fit = ba.linearize()
    posterior = az.from_dict({"posterior": {"x": np.stack(list(draws.values()), axis=-1)}})
    assert list(ba.compare(fit, posterior)["verdict"]) == list(draws)


def test_many_parameters_show_no_direction_by_chance():
    with pm.Model():
        pm.Normal("x", shape=150)
        fit = ba.linearize()
    posterior = az.from_dict({"posterior": {"x": np.random.default_rng(0).normal(size=(2, 300, 150))}})
    assert ba.worst_direction(fit, posterior)["sd_ratio"] == pytest.approx(1, abs=0.15)


def test_calibration_passes_a_linear_model_and_exposes_a_linearization():
    with pm.Model() as model:
        pm.Normal("a", pm.Normal("linear", 0, 1), 0.5, observed=0.0)
        pm.Normal("b", pm.Normal("cubed", 0, 1, initval=0.5) ** 3, 1.0, observed=0.0)
        pm.Normal("c", pm.LogNormal("skewed", 0, 1), 5.0, observed=0.0)
    found = ba.calibrate(model, 150, random_seed=1, draws=200, tune=150)
    inside = found.coverage["inside_90"]
    for key in [("linear", "linearized"), ("linear", "sampled"), ("cubed", "sampled"), ("skewed", "sampled")]:
        assert inside[key] == pytest.approx(0.9, abs=0.075)  # three binomial sigmas
    assert inside["skewed", "linearized"] < 0.7
    assert len(found.plot().axes) == 3 and "150 trials" in repr(found)
    assert model.rvs_to_values[model["a"]].data == 0


def test_calibration_refuses_what_cannot_be_simulated(mixed):
    with pytest.raises(ValueError, match="Potential"):
        ba.calibrate(mixed[0])
    with pm.Model(), pytest.raises(ValueError, match="flat prior of x"):
        pm.Normal("d", pm.Flat("x"), observed=0.0)
        ba.calibrate()
