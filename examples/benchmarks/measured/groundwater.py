"""Hydrology: a water table that is fed through a root zone, with correlated residuals.

Data, as in the examples of Pastas (MIT licence): the heads of well B32C0639001 from 2000 to October
2005 (TNO, DINOloket), and the daily weather at De Bilt from 1 January 1997 (KNMI). The recharge
model is that of Collenteur and others, Hydrology and Earth System Sciences 25 (2021), here in
continuous time and with an exponential response. The bounds are Pastas's, with 100 for the gain.
It has none for the base level or the noise's sd, so those priors are ours.
"""

import numpy as np

from .priors import log_uniform, uniform
from .problem import Problem, compiled, log_normal, table

RAIN, DEMAND, HEADS = table(__file__).T
DAYS = np.flatnonzero(np.isfinite(HEADS))
HEADS, GAPS = HEADS[DAYS], np.diff(DAYS)
CANOPY, WILTING = 2.0, 0.25


def _below_canopy():
    """Each day's rain that gets through, and the demand for evaporation that is left."""
    held, rows = 0.0, []
    for rain, demand in zip(RAIN, DEMAND, strict=True):
        dried = min(demand, held)
        wet = held + rain - dried
        held = min(wet, CANOPY)
        rows.append((wet - held, demand - dried))
    return np.array(rows)


FORCING = _below_canopy()


@compiled
def heads(level, p):
    """By 2**level linearly implicit midpoint steps a day."""
    capacity, conductivity, exponent, uptake, gain, memory, base = p
    step, wetness, head = 0.5**level, 0.5, 0.0
    kept, daily = np.exp(-step / memory), np.empty(len(FORCING))
    for day in range(len(FORCING)):
        rain, demand = FORCING[day, 0], FORCING[day, 1]
        for _ in range(2**level):
            drained = conductivity * wetness**exponent
            draining = exponent * drained / wetness
            dried = demand * min(wetness / WILTING, 1)
            drying = demand / WILTING * (wetness < WILTING)
            change = step * (rain - drained - dried) / (capacity + step / 2 * (draining + drying))
            change = min(max(change, -0.9 * wetness), 1 - wetness)
            unmet = demand - dried - drying * change / 2
            recharge = drained + draining * change / 2 - uptake * unmet
            wetness, head = max(wetness + change, 1e-12), kept * head + (1 - kept) * recharge
        daily[day] = head
    return base + gain * daily[DAYS]


def observe(pm, mean, free):
    link = pm.math.concatenate([np.zeros(1), pm.math.exp(-GAPS / free[7])])
    carried = link * pm.math.concatenate([np.zeros(1), (HEADS - mean)[:-1]])
    sd = pm.math.exp(free[8]) * pm.math.sqrt(1 - link**2)
    pm.Normal("y", mean + carried, sd, observed=HEADS)


def log_density(mean, free):
    residuals, link, sd = HEADS - mean, np.exp(-GAPS / free[:, 7:8]), np.exp(free[:, 8:])
    shocks = residuals[:, 1:] - link * residuals[:, :-1]
    return log_normal(residuals[:, :1], sd) + log_normal(shocks, sd * np.sqrt(1 - link**2))


PRIORS = (
    uniform("capacity", 1e-5, 1e3),
    uniform("conductivity", 1e-5, 1e4),
    uniform("exponent", 1e-5, 20),
    uniform("uptake", 0, 1),
    uniform("gain", 1e-5, 100),
    uniform("memory", 0.01, 1e3),
    uniform("base", -10, 10),
    uniform("noise_memory", 1e-5, 5e3),
    log_uniform("sd", 1e-3, 10),
)
PROBLEM = Problem(heads, PRIORS, 7, observe, log_density, HEADS, coarsest=0, finest=3)
