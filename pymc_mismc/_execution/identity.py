"""What makes a checkpoint this run's: its settings, its data, and how its model behaves.

A solver's code cannot be compared, as it may be compiled or remote. So the checkpoint
keeps a few points and what the model gave there, and they are solved again on resuming.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_mismc._core.target import Target
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.reference import Reference

_POINTS = 3


def digest(values: Any) -> str:
    array = np.asarray(values)
    content = array.astype(float).tobytes() if array.dtype.kind in "biuf" else repr(values).encode()
    return f"shape {array.shape}, checksum {hashlib.sha256(content).hexdigest()[:12]}"


def differences(stored: Mapping[str, str], present: Mapping[str, str]) -> list[str]:
    return [
        f"{key} was {stored.get(key, 'absent')} and is now {present.get(key, 'absent')}"
        for key in {**stored, **present}
        if stored.get(key) != present.get(key)
    ]


def probe_points(target: Target) -> np.ndarray:
    index = target.lattice.refine(target.lattice.coarsest)
    points = target.draw_prior(np.random.default_rng(0), index, 8 * _POINTS)
    return points[np.isfinite(target.log_prior(index, points))][:_POINTS]


def behaviour(target: Target, points: np.ndarray) -> dict[str, np.ndarray]:
    coarsest = target.lattice.coarsest
    index = target.lattice.refine(coarsest)
    coupling = Coupling(target, index, tuple(dict.fromkeys([index, coarsest])), Reference(index))
    particles = coupling.evaluate(points)
    return {
        "prior": particles.log_prior,
        "likelihood": particles.log_likelihoods,
        "Deterministics or priors": coupling.quantities(particles, 0)[1],
    }


def changed_behaviour(
    target: Target, points: np.ndarray, stored: Mapping[str, np.ndarray]
) -> list[str]:
    if points.shape[1] != target.dimension(target.lattice.refine(target.lattice.coarsest)):
        return ["the free variables have other shapes"]
    return [
        f"the model's {part} gave other values at the same points"
        for part, values in behaviour(target, points).items()
        if not np.allclose(values, stored[part], rtol=1e-8, atol=1e-12, equal_nan=True)
    ]
