from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesatten as ba
from bayesatten.io.models import DATA_FOLDER, read_model
from bayesatten.surface import dispersion, measure, synthetic_seismogram

REFERENCE = Path(__file__).parent / "reference" / "wavetrain"
CRUST = read_model("two-layer-crust")
PERIODS = np.geomspace(15, 80, 14)
METHODS = ["filters", "phase-matched"]


def reference(distance_km):
    trace = obspy.read(REFERENCE / f"z_{distance_km}km.sac")[0]
    trace.data = trace.data.astype(float)
    return trace


def errors(curve, model=CRUST, wave="rayleigh"):
    return curve.velocity_km_s.to_numpy() - dispersion(model, curve.period_s, wave).group


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("distance_km", [2000, 5450])
def test_finds_the_fundamental_mode_of_a_full_synthetic(distance_km, method):
    curve = measure(reference(distance_km), periods=PERIODS, method=method).table
    assert len(curve) == len(PERIODS)
    assert rms(errors(curve)) < 0.02
    assert np.abs(errors(curve) / curve.sigma_km_s).max() < 2.5


def test_the_ridge_does_not_slide_onto_a_stronger_overtone():
    curve = measure(reference(2000), periods=[6.5, 7, 8, 9]).table
    assert len(curve) == 4
    assert np.abs(errors(curve)).max() < 0.03


@pytest.mark.parametrize(("distance_km", "delay_s"), [(2000, 60), (2000, 150), (5450, 100)])
def test_phase_matching_strips_a_delayed_copy(distance_km, delay_s):
    trace = reference(distance_km)
    trace.data[delay_s:] += 0.5 * trace.data[:-delay_s].copy()
    plain, matched = (measure(trace, periods=PERIODS, method=method) for method in METHODS)
    assert rms(errors(matched.table)) < min(0.02, rms(errors(plain.table)) / 3)
    assert matched.tables["multipaths"].to_numpy().tolist() == [pytest.approx([delay_s, 0.5], rel=0.1)]


def test_the_ridge_crosses_a_spectral_hole():
    trace = reference(5450)
    frequencies = np.fft.rfftfreq(trace.stats.npts)
    trace.data = np.fft.irfft(np.fft.rfft(trace.data) * np.tanh((frequencies - 1 / 30) / 0.004))
    curve = measure(trace, periods=PERIODS).table
    assert curve.period_s.min() == pytest.approx(15) and curve.period_s.max() == pytest.approx(80)
    assert rms(errors(curve)) < 0.03


def test_sigmas_match_the_errors_in_noise():
    curves = [
        measure(
            synthetic_seismogram(CRUST, 1500, noise=0.12, seed=seed), periods=[25, 40, 60], method="filters"
        ).table
        for seed in range(20)
    ]
    curve = pd.concat(curves)
    by_period = (errors(curve) / curve.sigma_km_s).groupby(curve.period_s.to_numpy())
    assert by_period.size().min() >= 18
    assert by_period.agg(rms).between(0.5, 1.4).all()


def test_love_waves_down_a_steep_branch():
    basin = [[3, 3.0, 1.5, 2.2], [30, 6.2, 3.6, 2.8], [0, 8, 4.5, 3.3]]
    curve = measure(
        synthetic_seismogram(basin, 1500, wave="love", noise=0.01), periods=[9, 10, 12, 20, 50]
    ).table
    assert list(curve.wave) == ["love"] * 5
    assert np.abs(errors(curve, basin, "love") / curve.sigma_km_s).max() < 3


@settings(max_examples=8)
@given(size=st.floats(1e-12, 1e9), offset=st.floats(-3, 3), stretch=st.sampled_from([0.01, 0.25, 1.0]))
def test_units_offset_and_scale_of_the_experiment_do_not_matter(size, offset, stretch):
    trace = synthetic_seismogram(CRUST, 1000)
    trace.data, trace.stats.delta = size * (trace.data + offset), stretch
    curve = measure(trace, distance_km=1000 * stretch, periods=[20 * stretch], alpha=20).table
    assert curve.velocity_km_s.item() == pytest.approx(dispersion(CRUST, [20]).group.item(), abs=0.015)


def test_each_period_left_out_has_its_reason():
    result = measure(synthetic_seismogram(CRUST, 400, noise=0.03), periods=[1, 4, 20, 60])
    assert list(result.table.period_s) == [20]
    reasons = result.tables["left_out"].set_index("period_s").reason
    assert (
        "too short" in reasons[1]
        and "too little signal" in reasons[4]
        and "too few wavelengths" in reasons[60]
    )
    assert len(result.notes) == 3


@pytest.mark.parametrize("seed", range(4))
def test_noise_alone_is_refused(seed):
    trace = reference(2000)
    trace.data = np.random.default_rng(seed).standard_normal(trace.stats.npts)
    with pytest.raises(ba.InputError, match="too little signal"):
        measure(trace)


def test_jins_tables_are_subtracted():
    trace, periods = reference(5450), [16, 25, 50, 90]
    delay = ba.io.read_correction(DATA_FOLDER / "jin-instrument-delays.csv", "New")
    sphericity = ba.io.read_correction(DATA_FOLDER / "jin-sphericity.csv", {"continental": 0.5, "shelf": 0.5})
    plain = measure(trace, periods=periods[:3]).table.velocity_km_s
    result = measure(trace, periods=periods, instrument_delay=delay, sphericity=sphericity)
    expected = 5450 / (5450 / plain - [6.505, 10.25, 19.677]) - [0.0015, 0.002, 0.0065]
    np.testing.assert_allclose(result.table.velocity_km_s, expected, atol=0.002)
    assert "known only from 10 to 80 s" in result.tables["left_out"].reason.item()


def test_the_group_delay_of_a_response_is_removed():
    from obspy.core.inventory import Channel, Inventory, Network, Response, Station

    poles = [-0.1 + 0.1j, -0.1 - 0.1j, -0.2, -0.2]
    trace = reference(2000)
    trace.simulate(paz_simulate={"poles": poles, "zeros": [0j, 0j], "gain": 1, "sensitivity": 1}, taper=False)
    response = Response.from_paz([0j, 0j], poles, 1.0, input_units="M/S", output_units="COUNTS")
    station = Station("SYN", 0, 0, 0, channels=[Channel("LHZ", "", 0, 0, 0, 0, response=response)])
    options = {"periods": PERIODS, "inventory": Inventory([Network("XX", [station])])}
    assert rms(errors(measure(trace, response=False, **options).table)) > 0.05
    assert rms(errors(measure(trace, **options).table)) < 0.01


def test_the_command_writes_a_curve_that_layers_reads(cli, tmp_path):
    status, stdout, _ = cli(
        "measure", REFERENCE / "z_2000km.sac", "--periods", 40, 20, 500, "--out", tmp_path
    )
    assert status == 0 and "500 s is left out: too few wavelengths" in stdout
    curve = ba.io.read_curves([tmp_path / "dispersion.csv"])
    assert list(curve.period_s) == [20, 40] and np.abs(errors(curve)).max() < 0.02
    assert {"image", "record"} <= set(ba.Result.open(tmp_path).figures())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--distance", 20000], "misses the wave train"),
        (["--distance", -5], "distance is -5 km"),
        (["--origin", "yesterday"], "--origin 'yesterday'"),
        (["--alpha", 0], "alpha is 0"),
        (["--periods", 0], "positive"),
        (["--wave", "love"], "records rayleigh waves"),
        (["--instrument-delay", DATA_FOLDER / "jin-instrument-delays.csv"], "name one of old, new"),
        (["--sphericity", DATA_FOLDER / "jin-sphericity.csv", "--province", "moon=1"], "no column 'moon'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(cli, tmp_path, options, cause):
    status, _, stderr = cli("measure", REFERENCE / "z_2000km.sac", *options, "--out", tmp_path)
    assert status != 0 and cause in " ".join(stderr.split())


@pytest.mark.parametrize(("method", "name"), [("filters", "basic"), ("phase-matched", "phase_matched")])
def test_agrees_with_aftan_on_a_noise_correlation(field, method, name):
    aftan = pd.read_csv(field / "correlation" / f"aftan_{name}.csv")
    aftan = aftan[aftan.instantaneous_period_s * aftan.group_km_s * 3.05 < 223.9]
    stream = obspy.read(field / "correlation" / "M14A_M17A.sac")
    curve = measure(stream, fold=True, method=method, periods=aftan.instantaneous_period_s).table
    assert len(curve) == len(aftan)
    assert rms(curve.velocity_km_s.to_numpy() - aftan.group_km_s.to_numpy()) < 0.03


@pytest.mark.parametrize("method", METHODS)
def test_a_smooth_curve_at_tucson(field, method):
    stream = obspy.read(field / "tucson" / "IU.TUC.BHZ.sac")
    curve = measure(stream, method=method, periods=np.geomspace(13, 100, 20)).table
    assert len(curve) == 20
    assert np.abs(np.diff(curve.velocity_km_s, 2)).max() < 0.15
    np.testing.assert_allclose(
        np.interp([20, 40], curve.period_s, curve.velocity_km_s), [2.84, 3.52], atol=0.05
    )
