import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesatten as ba
from bayesatten.regression import PolynomialPriors, polyfit, polynomial_model

EIGHT = [1, 1, 1, 2, 3, 4, 5, 6], [1, 2, 3, 4, 4, 2, 3, 8]
THREE = [1, 2, 4], [1, 1, 3]


@pytest.mark.parametrize(
    ("points", "solution", "b", "last_of_a", "first_of_inverse"),
    [
        (([1, 2], [1, 2]), [0.0, 1.0], [3, 5], [3, 5], [5.0, -3.0]),
        (
            ([1, 2, 4, 6], [1, 4, 2, 8]),
            [-8.4, 13.5, -4.6, 0.5],
            [15, 65, 337, 1889],
            [289, 1569, 8833, 50817],
            [20.3, -23.9, 7.5, -0.7],
        ),
        (
            EIGHT,
            [-5.9, 11.4, -4.0, 0.4],
            [27, 97, 453, 2377],
            [443, 2277, 12203, 67173],
            [8.1, -10.2, 3.3, -0.3],
        ),
    ],
)
def test_haras_printed_results(points, solution, b, last_of_a, first_of_inverse):
    result = polyfit(*points, len(solution) - 1)
    equations = result.arrays["equations"]
    assert result.table["value"].to_numpy() == pytest.approx(solution, abs=0.05 + 1e-9)
    assert equations["A_inverse"][0].to_numpy() == pytest.approx(first_of_inverse, abs=0.05 + 1e-9)
    assert (equations["b"].to_numpy().tolist(), equations["A"][-1].to_numpy().tolist()) == (b, last_of_a)


@given(st.integers(0, 4), st.integers(0, 1000), st.booleans())
def test_values_and_errors_are_numpys_and_the_pymc_models(order, seed, weighted):
    rng = np.random.default_rng(seed)
    x, y, sigma = rng.uniform(-3, 5, 12), rng.normal(size=12), rng.uniform(0.5, 2, 12) if weighted else None
    values, covariance = np.polyfit(
        x, y, order, w=1 / sigma if weighted else None, cov="unscaled" if weighted else True
    )
    result = polyfit(x, y, order, sigma)
    assert result.converged
    assert result.table["value"].to_numpy() == pytest.approx(values[::-1])
    assert result.table["sigma"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance))[::-1])
    assert result.linearized["sd"]["coefficient"].to_numpy() == pytest.approx(result.table["sigma"], rel=5e-3)


def test_a_cubic_through_three_points_is_singular_until_it_has_a_prior():
    with pytest.raises(ba.InputError, match=r"singular.*rank 3.*prior"):
        polyfit(*THREE, 3)
    priors, g = PolynomialPriors(2.0, 0.5), np.vander(THREE[0], 4, increasing=True)
    expected = np.linalg.solve(g.T @ g / 0.1**2 + np.eye(4) / 4, g.T @ THREE[1] / 0.1**2 + 0.5 / 4)
    result = polyfit(*THREE, 3, 0.1, priors=priors)
    equations = result.arrays["equations"]
    assert result.table["value"].to_numpy() == pytest.approx(expected)
    assert equations["A_inverse"].to_numpy() @ equations["b"].to_numpy() == pytest.approx(expected)
    assert ba.linearize(polynomial_model(*THREE, 3, 0.1, priors)).map["coefficient"] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("priors", [None, PolynomialPriors(1e30)])
def test_digits_survive_where_the_normal_equations_lose_them_all(priors):
    years, exact = np.arange(2000, 2021), np.polynomial.polynomial.polyfromroots([2003, 2008, 2012, 2019])
    y = (years - 2003.0) * (years - 2008) * (years - 2012) * (years - 2019)
    result = polyfit(years, y, 4, 1.0, priors=priors)
    assert np.linalg.cond(result.arrays["equations"]["A"]) > 1e17
    assert result.converged
    assert result.table["value"].to_numpy() == pytest.approx(exact, rel=1e-11)
    assert result.linearized["sd"]["coefficient"].to_numpy() == pytest.approx(result.table["sigma"], rel=1e-6)


def test_sampling_an_unknown_sigma_gives_students_wider_errors():
    rng = np.random.default_rng(0)
    table = polyfit(np.arange(12), rng.normal(size=12), 1, sample=True).table
    # Under a flat prior on sigma, the posterior is Student's t with 9 degrees of freedom.
    assert table["post_sigma"].to_numpy() == pytest.approx(table["sigma"] * np.sqrt(10 / 7), rel=0.08)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1], 1), "one length"),
        (([1, 2, 3], [1, np.nan, 2], 1), "point 2"),
        (([1, 2], [1, 2], 1, [1, 0]), "positive"),
        (([1, 2], [1, 2], -1), "order"),
        (([1, 2], [1, 2], 500), "limit"),
        (([1e200, 2], [1, 2], 1), "rescale"),
    ],
)
def test_bad_data_are_refused(arguments, message):
    with pytest.raises(ba.InputError, match=message):
        polyfit(*arguments)


def test_the_command_shows_each_step(cli, tmp_path):
    (tmp_path / "points.txt").write_text("".join(f"{x} {y}\n" for x, y in zip(*THREE, strict=True)))
    command = ["polyfit", tmp_path / "points.txt", "--out", tmp_path / "out", "--order"]
    refused = cli(*command, 3)
    assert refused.status == 1
    assert "singular" in refused.stderr
    assert cli(*command, 3, "--prior-sd", 10).status == 0
    shown = cli(*command, 1).stdout
    assert all(step in shown for step in ("Matrix G and vector d", "A = G'G", "A inverse"))
    table = pd.read_csv(tmp_path / "out" / "coefficients.csv")
    assert list(table) == ["power", "value", "sigma"]
    assert table["value"].to_numpy() == pytest.approx([0, 5 / 7])
