"""What makes a checkpoint this run's: its settings, its data, and how its model behaves.

A solver's code cannot be compared, as it may be compiled or remote. So the checkpoint
keeps a few points and what the model gave there, and they are solved again on resuming.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._execution.closeness import NOISE_MARGIN, NOISE_REPEATS
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.reference import Reference

# Prior points. Each costs a solve at every resumption, and may show a change.
_POINTS = 2
# Posterior points, likewise.
POSTERIOR_POINTS = 3
_PRIOR_DRAWS = 24
# A log density that moves by less than this moves no estimate, and needs no repeats.
_RELATIVE = 1e-8
_ABSOLUTE = {"prior": 1e-12, "likelihood": 1e-6, "Deterministics or priors": 1e-12}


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
    points = target.draw_prior(np.random.default_rng(0), index, _PRIOR_DRAWS)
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


def finer_probes(
    target: Target, points: np.ndarray, start: Index, indices: Sequence[Index]
) -> list[dict[str, Any]]:
    """One posterior point at each index, since a solve there is dear."""

    def probe(number: int) -> dict[str, Any]:
        index, point = indices[number], points[[number % len(points)]]
        if target.grows(start, index):
            point = target.draw_prior(np.random.default_rng(0), index, 1, (start, point))
        return make_probe(target, point, index)

    return target.dispatcher.each(probe, range(len(indices))) if len(points) else []


def changed_behaviour(target: Target, probe: Mapping[str, Any]) -> list[str]:
    """A difference counts only if it is far beyond what the model differs from itself by."""
    index, points, stored = probe["index"], probe["points"], probe["behaviour"]
    if points.shape[1] != target.dimension(index or target.lattice.refine(target.lattice.coarsest)):
        return ["the free variables have other shapes"]
    present = make_probe(target, points, index)["behaviour"]
    scatter = {part: np.zeros(np.shape(values)) for part, values in present.items()}
    for repeat in range(NOISE_REPEATS + 1):
        if repeat:
            for part, again in make_probe(target, points, index)["behaviour"].items():
                with np.errstate(invalid="ignore"):
                    gap = np.nan_to_num(np.abs(again - present[part]), posinf=0)
                scatter[part] = np.maximum(scatter[part], gap)
        changed = [
            part
            for part, values in present.items()
            if not np.isclose(
                values,
                stored[part],
                _RELATIVE,
                _ABSOLUTE[part] + NOISE_MARGIN * scatter[part],
                equal_nan=True,
            ).all()
        ]
        if not changed:
            break
    place = f" at index {target.lattice.label(index)}" if index else ""
    return [f"the model's {part} gave other values at the same points{place}" for part in changed]
