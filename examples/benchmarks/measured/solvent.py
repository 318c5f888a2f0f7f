"""Pharmacokinetics: tetrachloroethylene in the breath and blood of six men who inhaled it twice.

Data: Monster, Boersma and Steenweg, International Archives of Occupational and Environmental
Health 42 (1979). The four-tissue model, its constants and its hierarchy of priors are those of GNU
MCSim's example, by Frédéric Bois. Only the liver's metabolism is unknown, and the model fits worse
than its stated noise of 10%. A solve is of all twelve exposures.
"""

import numpy as np

from .priors import normal, truncated_normal
from .problem import Problem, compiled, log_normal, table

SAMPLES = table(__file__)
TAKEN = np.flatnonzero(np.isfinite(SAMPLES[:, 3:]))
AMOUNTS = SAMPLES[:, 3:].ravel()[TAKEN]
# Each man's lean mass in kg, his share of fat, and the litres that he breathes in a minute.
MEN = np.array([
    [62, 0.114, 7.6], [71, 0.134, 11.6], [71, 0.134, 10], [74, 0.14, 11.3], [61, 0.09, 12.3],
    [61, 0.208, 8.8],
])  # fmt: skip
# The tissues are fat, the well perfused, the poorly perfused and the liver.
FLOW_SHARES, PARTITIONS = np.array([0.09, 0.5, 0.07, 0.34]), np.array([144, 8.7, 1.4, 4.6])
BLOOD_PARTITION, VENTILATION, MG_PER_PPM, EXPOSURE = 12.0, 1.14, 0.488 / 72, 240.0
SPREAD, NOISE = np.sqrt(1.2), np.log(1.1)


@compiled
def _follow(veins, span, steps, air, clearing, capacity, saturation):
    """Advance each tissue's venous concentration in place, by Rosenbrock's L-stable ROS2."""
    kept, damping = 1 / (1 + VENTILATION / BLOOD_PARTITION), 1 - np.sqrt(0.5)
    first, second, trial, inverse = np.empty(4), np.empty(4), np.empty(4), np.empty(4)

    def stage(state, rate, h):
        artery = VENTILATION * air
        for i in range(4):
            artery += FLOW_SHARES[i] * state[i]
        rate[3] -= capacity * state[3] / (saturation + abs(state[3]))
        mixed, feedback = 0.0, 0.0
        for i in range(4):
            rate[i] = (rate[i] + clearing[i] * (kept * artery - state[i])) * inverse[i]
            mixed += FLOW_SHARES[i] * rate[i]
            feedback += FLOW_SHARES[i] * clearing[i] * inverse[i]
        # The tissues meet only in the artery, so the Jacobian is diagonal plus rank one.
        mixed *= damping * h * kept / (1 - damping * h * kept * feedback)
        for i in range(4):
            rate[i] += mixed * clearing[i] * inverse[i]

    for number in range(steps):
        # Steps begin short, where the well perfused tissues change fast.
        h = span * (2 * number + 1) / steps**2
        metabolism = capacity * saturation / (saturation + abs(veins[3])) ** 2
        for i in range(4):
            inverse[i] = 1 / (1 + damping * h * (clearing[i] + metabolism * (i == 3)))
            first[i] = 0.0
        stage(veins, first, h)
        for i in range(4):
            trial[i], second[i] = veins[i] + h * first[i], -2 * first[i]
        stage(trial, second, h)
        for i in range(4):
            veins[i] += h * (1.5 * first[i] + 0.5 * second[i])


@compiled
def concentrations(level, p):
    """Their logarithms, with 2**level steps between each sample and the next."""
    found, veins, now = np.empty((len(SAMPLES), 2)), np.zeros(4), 0.0
    for row in range(len(SAMPLES)):
        man, air, time = int(SAMPLES[row, 0]), SAMPLES[row, 1] * MG_PER_PPM, SAMPLES[row, 2]
        lean, fat, breathing = MEN[man]
        room = lean * np.array([fat / (1 - fat) / 0.92, 0.17, 0.7, 0.03]) * PARTITIONS
        clearing = 0.7 * breathing / VENTILATION * FLOW_SHARES / room
        capacity = np.exp(p[0] + SPREAD * p[2 + man]) * lean**0.7 / room[3]
        body = clearing, capacity, np.exp(p[1] + SPREAD * p[8 + man]) / room[3]
        if time < now:
            veins[:], now = 0.0, 0.0
        if now < EXPOSURE < time:
            _follow(veins, EXPOSURE - now, 2**level, air, *body)
            now = EXPOSURE
        air *= time < EXPOSURE
        _follow(veins, time - now, 2**level, air, *body)
        blood, now = np.sum(FLOW_SHARES * veins), time
        lungs = (VENTILATION * air + blood) / (BLOOD_PARTITION + VENTILATION)
        found[row, 0], found[row, 1] = 1000 * (0.7 * lungs + 0.3 * air), blood
    return np.log(found.ravel()[TAKEN])


PROBLEM = Problem(
    concentrations,
    (
        truncated_normal("log_capacity", np.log(0.042), np.log(10), reach=2),
        truncated_normal("log_saturation", np.log(14.9), np.log(10), reach=2),
        *(normal(f"{name}_{man}", 0, 1) for name in ("capacity", "saturation") for man in "abcdef"),
    ),
    inputs=14,
    observe=lambda pm, mean, free: pm.Normal("y", mean, NOISE, observed=np.log(AMOUNTS)),
    log_density=lambda mean, free: log_normal(np.log(AMOUNTS) - mean, NOISE),
    data=AMOUNTS,
    coarsest=2,
    finest=5,
)
