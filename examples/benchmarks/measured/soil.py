"""Soil science: the carbon that two pools, which feed each other, release from a boreal soil.

Data: sample AK_T25 of the SoilR package, by Sierra, Müller and Trumbore. The data's form, the model
and its priors are those of Bob Carpenter's Stan case study of 2014 (BSD-3-Clause and CC BY 4.0).
"""

import numpy as np

from .priors import half_cauchy, half_normal, power
from .problem import Problem, compiled, log_normal, table, trajectory

DAYS, RELEASED = table(__file__).T.copy()
CARBON = 7.7


@compiled
def released(level, p):
    decay_1, decay_2, to_2, to_1, share = p
    rates = np.array([[-decay_1, to_1 * decay_2], [to_2 * decay_1, -decay_2]])
    pools = trajectory(rates, CARBON * np.array([share, 1 - share]), DAYS, level)
    return CARBON - pools.sum(axis=1)


PROBLEM = Problem(
    released,
    (
        *map(half_normal, ["decay_1", "decay_2", "to_2", "to_1"]),
        power("share", 10),
        half_cauchy("sd"),
    ),
    inputs=5,
    observe=lambda pm, mean, free: pm.Normal("y", mean, free[5], observed=RELEASED),
    log_density=lambda mean, free: log_normal(RELEASED - mean, free[:, 5:]),
    data=RELEASED,
    coarsest=0,
    finest=5,
)
