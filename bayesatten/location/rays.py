"""Compiled first-arrival times in flat layers, with exact derivatives.

Nothing here checks its input: `travel_time` does. Lengths are in km, depth is positive down, and
``velocity[phase, layer]`` holds P in row 0 and S in row 1. The top layer continues upward.
"""

import math

import numpy as np
from numba import njit

# Entries of `refraction_table`, for a ray that is critical in one layer as it crosses another.
_SLOWNESS, _TANGENT, _DELAY, _OFFSET = range(4)
# A point on an interface lies this far inside the layer below, so that its ray can run along the top.
_THINNEST_KM = 1e-10


@njit(cache=True, error_model="numpy")
def refraction_table(tops: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Tabulate head waves by (phase, refractor, layer), so that each later costs a few products.

    The entries are the vertical slowness and the tangent in the layer, and the delay and offset gathered
    between the layer and the refractor. The offset is infinite where a layer as fast bars the way.
    """
    layers = tops.size
    table = np.zeros((2, layers, layers, 4))
    for phase in range(2):
        for refractor in range(layers):
            p = 1.0 / velocity[phase, refractor]
            for step in (-1, 1):
                delay, offset = 0.0, 0.0
                for layer in range(refractor + step, layers if step > 0 else -1, step):
                    squared = 1.0 / velocity[phase, layer] ** 2 - p * p
                    if velocity[phase, layer] >= velocity[phase, refractor] or squared <= 0.0:
                        offset, squared = math.inf, 1.0
                    slowness = math.sqrt(squared)
                    table[phase, refractor, layer, _SLOWNESS] = slowness
                    table[phase, refractor, layer, _TANGENT] = p / slowness
                    table[phase, refractor, layer, _DELAY] = delay
                    table[phase, refractor, layer, _OFFSET] = offset
                    if 0 < layer < layers - 1:
                        delay += (tops[layer + 1] - tops[layer]) * slowness
                        offset += (tops[layer + 1] - tops[layer]) * p / slowness
    return table


@njit(cache=True, inline="always")
def _layer_at(depth: float, tops: np.ndarray) -> int:
    layer = 0
    while layer + 1 < tops.size and tops[layer + 1] <= depth:
        layer += 1
    return layer


@njit(cache=True, inline="always")
def _crossed_km(layer: int, upper: float, lower: float, tops: np.ndarray) -> float:
    """The thickness of a layer that lies between two depths."""
    top = max(upper, tops[layer]) if layer > 0 else upper
    bottom = min(lower, tops[layer + 1]) if layer + 1 < tops.size else lower
    return max(bottom - top, 0.0)


@njit(cache=True, error_model="numpy", inline="always")
def _direct_ray(
    distance: float, first: int, last: int, phase: int, velocity: np.ndarray, path: np.ndarray
) -> tuple[float, float, float, float]:
    """Return the time, the ray parameter and the cosines in the first and last layers of the direct ray.

    `path` comes in as the thickness crossed in each layer and leaves as the length travelled there.
    The unknown is q, the ray's tangent in its fastest layer. Distance is concave in q, so Newton's method
    rises to the root without a bracket, and loses no digits as the ray turns horizontal.
    """
    fastest, steep = 0.0, 0.0
    for layer in range(first, last + 1):
        fastest = max(fastest, velocity[phase, layer])
        steep += path[layer] * velocity[phase, layer]
    inverse = 1.0 / fastest
    if first == last:
        height, path[first] = path[first], math.sqrt(path[first] ** 2 + distance**2)
        cosine = height / path[first]
        return path[first] * inverse, distance / path[first] * inverse, cosine, cosine
    q = distance * fastest / steep
    for _ in range(60):
        reach, slope = 0.0, 0.0
        for layer in range(first, last + 1):
            ratio = velocity[phase, layer] * inverse
            flatness = (fastest - velocity[phase, layer]) * inverse * (1.0 + ratio)
            shrink = 1.0 / (1.0 + flatness * q * q)
            term = path[layer] * ratio * math.sqrt(shrink)
            reach += term * q
            slope += term * shrink
        step = (distance - reach) / slope
        q += step
        if not step > 1e-3 * q:  # this leaves 1e-6 in q, and the square of that in the time
            break
    cosine_squared = 1.0 / (1.0 + q * q)
    p = q * math.sqrt(cosine_squared) * inverse
    time, first_cosine, cosine = p * distance, 1.0, 1.0
    for layer in range(first, last + 1):
        speed = velocity[phase, layer]
        flatness = (fastest - speed) * inverse * (1.0 + speed * inverse)
        cosine = math.sqrt((1.0 + flatness * q * q) * cosine_squared)
        time += path[layer] * cosine / speed
        path[layer] /= cosine
        if layer == first:
            first_cosine = cosine
    return time, p, first_cosine, cosine


@njit(cache=True, error_model="numpy")
def trace_rays(
    source: np.ndarray,
    receiver: np.ndarray,
    phases: np.ndarray,
    tops: np.ndarray,
    velocity: np.ndarray,
    table: np.ndarray,
    time: np.ndarray,
    d_source: np.ndarray,
    d_velocity: np.ndarray,
) -> None:
    """Fill in the first arrivals and their derivatives.

    `source` has one row (east, north, depth) for all rays, or a row for each. `d_velocity` is (ray, 2 x
    layer) and starts as zeros, or has no rows if it is not wanted. By Fermat's principle the path does not
    change to first order, so dT/dv is minus the length in the layer over v squared.
    """
    layers = tops.size
    path = np.empty(layers)
    for ray in range(phases.size):
        row, phase = min(ray, source.shape[0] - 1), phases[ray]
        east, north = source[row, 0] - receiver[ray, 0], source[row, 1] - receiver[ray, 1]
        distance = math.sqrt(east * east + north * north)
        depth = source[row, 2]
        upper, lower = min(depth, receiver[ray, 2]), max(depth, receiver[ray, 2])
        first, last = _layer_at(upper, tops), _layer_at(lower, tops)
        rising = depth >= receiver[ray, 2]

        for layer in range(first, last + 1):
            path[layer] = max(_crossed_km(layer, upper, lower, tops), _THINNEST_KM)
        best, p, first_cosine, last_cosine = _direct_ray(distance, first, last, phase, velocity, path)
        d_depth = last_cosine / velocity[phase, last] if rising else -first_cosine / velocity[phase, first]

        # Head waves run on top of a layer below both ends, or under one above both (seen in boreholes).
        refractor, interface = -1, 0.0
        for layer in range(0 if first else last + 1, layers):
            if first <= layer <= last or distance >= best * velocity[phase, layer]:
                continue
            below = 1 if layer > last else 0
            arrival, offset = distance / velocity[phase, layer], 0.0
            for end, inside in ((upper, first), (lower, last)):
                gap = abs(end - tops[inside + below])
                arrival += table[phase, layer, inside, _DELAY] + gap * table[phase, layer, inside, _SLOWNESS]
                offset += table[phase, layer, inside, _OFFSET] + gap * table[phase, layer, inside, _TANGENT]
            if offset <= distance and arrival < best:
                best, p = arrival, 1.0 / velocity[phase, layer]
                refractor, interface = layer, tops[layer + 1 - below]
                d_depth = (1 - 2 * below) * table[phase, layer, last if rising else first, _SLOWNESS]

        time[ray] = best
        per_km = p / distance if distance > 0.0 else 0.0
        d_source[ray, 0], d_source[ray, 1], d_source[ray, 2] = per_km * east, per_km * north, d_depth
        if d_velocity.shape[0] == 0:
            continue

        if refractor >= 0:
            first, last = min(first, refractor), max(last, refractor)
            path[refractor] = distance
            for layer in range(first, last + 1):
                if layer != refractor:
                    crossed = _crossed_km(layer, min(upper, interface), max(upper, interface), tops)
                    crossed += _crossed_km(layer, min(lower, interface), max(lower, interface), tops)
                    cosine = table[phase, refractor, layer, _SLOWNESS] * velocity[phase, layer]
                    path[layer] = crossed / cosine
                    path[refractor] -= crossed * table[phase, refractor, layer, _TANGENT]
        for layer in range(first, last + 1):
            d_velocity[ray, phase * layers + layer] = -path[layer] / velocity[phase, layer] ** 2


@njit(cache=True)
def first_arrivals(
    source: np.ndarray, receiver: np.ndarray, phases: np.ndarray, tops: np.ndarray, velocity: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return times (ray,) and their derivatives by the source (ray, 3) and velocity (ray, 2 x layer)."""
    time = np.empty(phases.size)
    d_source = np.empty((phases.size, 3))
    d_velocity = np.zeros((phases.size, velocity.size))
    table = refraction_table(tops, velocity)
    trace_rays(source, receiver, phases, tops, velocity, table, time, d_source, d_velocity)
    return time, d_source, d_velocity
