import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy.geodetics.base import calc_vincenty_inverse
from pytensor.gradient import pushforward, verify_grad

from bayesatten import InputError, LayeredModel
from bayesatten.location import travel_times
from bayesatten.location.arrivals import medium_of
from bayesatten.location.geodesy import azimuthal_gap_deg, to_geographic, to_local
from bayesatten.location.travel_time import travel_time

LOW_VELOCITY = LayeredModel([2, 5, 6, 12], [4.0, 6.1, 5.2, 6.7, 8.0], [2.3, 3.5, 3.0, 3.9, 4.6])
FAST_LID = LayeredModel([3, 4], [6.5, 4.0, 5.0], [3.7, 2.2, 2.9])
PYTHON = pytensor.compile.Mode("py", None)


def shortest_path_s(tops, speeds, depths, distance):
    """Fermat's principle by brute force: straight legs between nodes on every level, with no ray theory."""
    levels = np.unique([*tops[1:], *depths])
    x = np.linspace(0, distance, 700)
    across = np.abs(x[:, None] - x)
    speed = speeds[np.maximum(np.searchsorted(tops, levels, "right") - 1, 0)]
    above = speeds[np.maximum(np.searchsorted(tops, levels, "left") - 1, 0)]
    times = np.full((len(levels), len(x)), np.inf)
    times[np.searchsorted(levels, depths[0]), 0] = 0
    down = [(level, level + 1) for level in range(len(levels) - 1)]
    for start, end in 2 * [*down, *(pair[::-1] for pair in down[::-1])]:
        legs = np.hypot(across, levels[end] - levels[start]) / speed[min(start, end)]
        times[end] = np.minimum(times[end], (times[start][:, None] + legs).min(0))
        along = x / max(speed[end], above[end])
        times[end] = along + np.minimum.accumulate(times[end] - along)
    return times[np.searchsorted(levels, depths[1]), -1]


@pytest.mark.parametrize(
    ("layers", "source", "station", "distance"),
    [
        (LOW_VELOCITY, 1.0, -1.2, 3.0),  # direct, to a mountain
        (LOW_VELOCITY, 1.0, 0.0, 30.0),  # refracted
        (LOW_VELOCITY, 10.0, -0.5, 40.0),  # from within the low-velocity layer
        (LOW_VELOCITY, 10.0, 0.0, 170.0),  # along the half-space
        (LOW_VELOCITY, 13.0, 0.0, 60.0),  # from an interface
        (LOW_VELOCITY, 40.0, 3.0, 25.0),  # to a borehole
        (LOW_VELOCITY, 1.0, 9.0, 12.0),  # downward
        (FAST_LID, 6.0, 4.5, 30.0),  # along the underside of a fast layer
        (FAST_LID, 9.0, 0.0, 50.0),
    ],
)
def test_times_agree_with_a_shortest_path_search(layers, source, station, distance):
    for phase, speeds in (("P", layers.vp_km_s), ("S", layers.vs_km_s)):
        ours = travel_times(layers, [0, 0, source], [0.6 * distance, -0.8 * distance, station], phase)[0]
        assert 0 <= shortest_path_s(layers.top_km, speeds, (source, station), distance) - ours + 1e-9 < 1e-3


def test_a_half_space_is_distance_over_velocity():
    stations = np.array([[3, 4, 0], [0, 0, 12], [0, 0, -1]])
    assert travel_times(5.0, [0, 0, 12], stations) == pytest.approx([13 / 5, 0, 13 / 5], abs=1e-9)
    assert travel_times(5.0, [0, 0, 12], stations[0], "S") == pytest.approx(13 / 5 * np.sqrt(3))


def test_a_head_wave_has_its_closed_form():
    time = travel_times(LayeredModel([30], [6, 8], [3.5, 4.6]), [0, 0, 10], [200, 0, 0])
    assert time == pytest.approx(200 / 8 + 50 * np.sqrt(1 / 36 - 1 / 64), abs=1e-12)


def test_s_reaches_a_station_on_the_sea_floor():
    sea = LayeredModel([2], [1.5, 6.0], [0, 3.0])
    assert travel_times(sea, [0, 0, 6], [3, 0, 2], "S") == pytest.approx(5 / 3)


@given(st.floats(-2, 45), st.floats(-2, 45), st.floats(0, 300), st.sampled_from("PS"))
def test_times_are_reciprocal_and_continuous(first, second, distance, phase):
    one, other = [0, 0, first], [distance, 0, second]
    time = travel_times(LOW_VELOCITY, one, other, phase)
    assert travel_times(LOW_VELOCITY, other, one, phase) == pytest.approx(time, abs=1e-9)
    assert travel_times(LOW_VELOCITY, [0, 0, first + 1e-4], other, phase) == pytest.approx(
        time, abs=1e-4 / 2.29
    )


@pytest.mark.parametrize("layers", [LOW_VELOCITY, FAST_LID, 6.0])
def test_derivatives_are_exact(layers):
    rng, medium = np.random.default_rng(0), medium_of(layers)
    sources, stations = (
        rng.uniform([-9, -9, 0], [9, 9, 30], (40, 3)),
        rng.uniform([-90, -90, -1], [90, 90, 6], (40, 3)),
    )

    def times(source, velocity):
        return travel_time(source, stations, np.arange(40) % 2, medium.tops, velocity)

    verify_grad(times, [sources, medium.velocity], rng=rng, mode=PYTHON, eps=1e-6, abs_tol=1e-5, rel_tol=1e-5)
    source, velocity = pt.as_tensor(sources[0]), pt.as_tensor(medium.velocity)
    steps = rng.normal(size=3), rng.normal(size=medium.velocity.shape)
    forward = pushforward(
        times(source, velocity), [source, velocity], [*map(pt.as_tensor, steps)], use_op_pushforward=True
    )
    ahead, behind = (times(source + h * steps[0], velocity + h * steps[1]) for h in (1e-6, -1e-6))
    assert forward.eval(mode=PYTHON) == pytest.approx((ahead - behind).eval(mode=PYTHON) / 2e-6, abs=1e-4)


def test_bad_rays_are_refused():
    with pytest.raises(InputError, match="'P' or 'S'"):
        travel_times(6.0, [0, 0, 1], [1, 0, 0], "Lg")
    with pytest.raises(InputError, match="three finite numbers"):
        travel_times(6.0, [0, 0], [1, 0, 0])
    with pytest.raises(InputError, match="km/s"):
        travel_times(6000.0, [0, 0, 1], [1, 0, 0])


@given(st.floats(-89.9, 89.9), st.floats(-180, 180), st.floats(1, 400), st.floats(-400, 400))
def test_the_map_keeps_distance_and_azimuth(latitude, longitude, east, north):
    there = to_geographic(east, north, (latitude, longitude))
    assert to_local(*there, (latitude, longitude)) == pytest.approx((east, north), abs=1e-3)
    metres, azimuth, _ = calc_vincenty_inverse(latitude, longitude, *map(float, there))
    assert metres / 1000 == pytest.approx(np.hypot(east, north), abs=2e-3)
    assert azimuth == pytest.approx(np.degrees(np.arctan2(east, north)), abs=1e-3)


def test_the_gap_may_span_north():
    assert azimuthal_gap_deg(np.array([100.0, 170, -110])) == 210
