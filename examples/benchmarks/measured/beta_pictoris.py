"""Astronomy: the orbit of the planet beta Pictoris b, from images and one radial velocity.

Data: table 1 of Nielsen and others, Astronomical Journal 159 (2020), as chosen for the tests of
orbitize! (Blunt and others; BSD-3-Clause), which also give the priors. The orbit's size has a prior
of seven decades, and two angles wrap around.
"""

import numpy as np

from .priors import log_uniform, uniform
from .problem import Problem, compiled, log_normal, table

IMAGES = table(__file__)
DATES, ANGLES = np.r_[IMAGES[:, 0], 56_643], IMAGES[:, 3].copy()
MEASURED, SDS = np.r_[IMAGES[:, 1], ANGLES, -15.4], np.r_[IMAGES[:, 2], IMAGES[:, 4], 1.7]
EPOCH, YEAR, EARTH_SPEED = 58_849, 365.2569, 29.7847


@compiled
def _eccentric_anomaly(mean_anomaly, eccentricity, level):
    """Kepler's equation, inverted linearly between 2**level knots."""
    low, high = 0.0, 2 * np.pi
    for _ in range(level):
        middle = (low + high) / 2
        beyond = middle - eccentricity * np.sin(middle) > mean_anomaly
        low, high = (low, middle) if beyond else (middle, high)
    below, above = low - eccentricity * np.sin(low), high - eccentricity * np.sin(high)
    return low + (high - low) * (mean_anomaly - below) / (above - below)


@compiled
def track(level, p):
    """The separations in mas, the position angles in degrees, and the velocity in km/s."""
    log_size, e, cos_tilt, periastron, node, phase, parallax, mass = p
    size, count, found = np.exp(log_size), len(ANGLES), np.empty(len(MEASURED))
    turns = (DATES - EPOCH) / (YEAR * np.sqrt(size**3 / mass)) - phase
    for row, turn in enumerate(turns):
        anomaly = _eccentric_anomaly(2 * np.pi * (turn % 1), e, level)
        along = periastron + np.arctan2(np.sqrt(1 - e**2) * np.sin(anomaly), np.cos(anomaly) - e)
        x, y = np.cos(along), np.sin(along) * cos_tilt
        if row == count:
            speed = EARTH_SPEED * np.sqrt(mass * (1 - cos_tilt**2) / (size * (1 - e**2)))
            found[-1] = speed * (x + e * np.cos(periastron))
            break
        found[row] = parallax * size * (1 - e * np.cos(anomaly)) * np.hypot(x, y)
        gap = np.degrees(node + np.arctan2(y, x)) - ANGLES[row]
        found[count + row] = ANGLES[row] + (gap + 180) % 360 - 180
    return found


PROBLEM = Problem(
    track,
    (
        log_uniform("size", 1e-3, 1e4),
        uniform("eccentricity", 0, 1),
        uniform("cos_tilt", -1, 1),
        uniform("periastron", 0, 2 * np.pi),
        uniform("node", 0, np.pi),
        uniform("phase", 0, 1),
        uniform("parallax", 50.5, 52.5),
        uniform("mass", 1.5, 2),
    ),
    inputs=8,
    observe=lambda pm, mean, free: pm.Normal("y", mean, SDS, observed=MEASURED),
    log_density=lambda mean, free: log_normal(MEASURED - mean, SDS),
    data=MEASURED,
    coarsest=4,
    finest=12,
)
