"""What makes a checkpoint this run's: its settings, its data, and how its model behaves.

A solver's code cannot be compared, as it may be compiled or remote. So the checkpoint
keeps a few points and what the model gave there, and they are solved again on resuming.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_mismc._core.lattice import Index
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


def prior_probe(target: Target) -> dict[str, Any]:
    """Points from the prior, by preference ones at which the solver works."""
    index = target.lattice.refine(target.lattice.coarsest)
    points = target.draw_prior(np.random.default_rng(0), index, 8 * _POINTS)
    points = points[np.isfinite(target.log_prior(index, points))]
    for begin in range(0, max(len(points), 1), _POINTS):
        probe = make_probe(target, points[begin : begin + _POINTS])
        if np.isfinite(probe["behaviour"]["likelihood"]).any():
            break
    return probe


def make_probe(target: Target, points: np.ndarray, index: Index | None = None) -> dict[str, Any]:
    """What the model gives at `index`, or by default at the two coarsest indices."""
    lattice = target.lattice
    corners = (index,) if index else (lattice.refine(lattice.coarsest), lattice.coarsest)
    coupling = Coupling(target, corners[0], tuple(dict.fromkeys(corners)), Reference(corners[0]))
    particles = coupling.evaluate(points)
    behaviour = {
        "prior": particles.log_prior,
        "likelihood": particles.log_likelihoods,
        "Deterministics or priors": coupling.quantities(particles, 0)[1],
    }
    return {"index": index, "points": points, "behaviour": behaviour}


def changed_behaviour(target: Target, probe: Mapping[str, Any]) -> list[str]:
    index, points, stored = probe["index"], probe["points"], probe["behaviour"]
    if points.shape[1] != target.dimension(index or target.lattice.refine(target.lattice.coarsest)):
        return ["the free variables have other shapes"]
    return [
        f"the model's {part} gave other values at the same points"
        for part, values in make_probe(target, points, index)["behaviour"].items()
        if not np.allclose(values, stored[part], rtol=1e-8, atol=1e-12, equal_nan=True)
    ]
