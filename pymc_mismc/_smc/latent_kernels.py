"""Kernels that work on the normals behind a fitted distribution, and so follow its shape.

Turning the normals towards fresh ones leaves the distribution itself invariant, at any
dimension. Only what the target has beyond it decides the acceptance, or gives the kicks of
Hamiltonian Monte Carlo. The distribution is the path's start, or else the kernel's `shape`.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator

from pymc_mismc._smc.density import Moved, MoveInfo, TemperedDensity, coupling_of
from pymc_mismc._smc.kernels import adapted_step, energy, rotate_columns
from pymc_mismc._smc.mixture import fit_mixture
from pymc_mismc._smc.particles import Particles
from pymc_mismc._smc.proposal import Latent, Proposal

_RIGHT_ANGLE = math.pi / 2
# The acceptance that Hamiltonian moves are tuned to.
_LEAP_ACCEPTANCE = 0.65
# Factors on a rotation's step. Unequal ones free the particles in a stiff region.
_TURN_RANGE = (0.1, 2.0)
# The same for a leap.
_LEAP_RANGE = (0.3, 1.3)
# This share of the turns are fresh draws, which pass between modes.
_JUMP_SHARE = 0.1
# The angle that a trajectory aims at. A right angle would give a fresh draw.
_TRAJECTORY = 1.3
# More leaps follow a stiffer density, and each takes a gradient.
_MAX_LEAPS = 12
# A few particles that no step moves must not bring all others to a halt.
_SHORTEST_LEAP = 0.01
# In nats. A trajectory that gains this energy has diverged.
_DIVERGED_ENERGY = 1e3


@dataclass(frozen=True)
class Rotation:
    """A preconditioned Crank–Nicolson move, which needs no gradient."""

    step_size: float = 1.0
    shape: Proposal | None = None

    def tune(self, particles: Particles, density: TemperedDensity, last: MoveInfo | None) -> Self:
        size, coupling, shape = adapted_step(self.step_size, last), coupling_of(density), self.shape
        if not last and not coupling.reference.fitted:
            shape = fit_mixture(particles.positions[:, coupling.head])
        return replace(self, step_size=min(size, _RIGHT_ANGLE / _TURN_RANGE[0]), shape=shape)

    def step(self, rng: Generator, particles: Particles, density: TemperedDensity) -> Moved:
        shape, head = _frame(self.shape, density), particles.positions[:, density.common_columns]
        normals, uniforms = shape.invert(rng, head)
        angle = self.step_size * np.exp(rng.uniform(*np.log(_TURN_RANGE), size=len(head)))
        jumps = (angle >= _RIGHT_ANGLE) | (rng.random(len(head)) < _JUMP_SHARE)
        angle[jumps], uniforms[jumps] = _RIGHT_ANGLE, rng.random(jumps.sum())
        turned = _turn(normals, rng.standard_normal(head.shape), angle[:, None])[0]
        proposed = _proposed(rng, particles, density, shape, (turned, uniforms), self.step_size)
        return density.metropolis(rng, particles, *proposed)


@dataclass(frozen=True)
class Hamiltonian:
    """Hamiltonian Monte Carlo, whose flow between kicks is the exact rotation of the path's start.

    Any force keeps the move reversible, so it is taken at the anchor index, and the costlier
    corners are solved once, at the end of the trajectory.
    """

    step_size: float = 0.4

    @property
    def leaps(self) -> int:
        return min(math.ceil(_TRAJECTORY / self.step_size), _MAX_LEAPS)

    def tune(self, particles: Particles, density: TemperedDensity, last: MoveInfo | None) -> Self:
        size = adapted_step(self.step_size, last, _LEAP_ACCEPTANCE)
        return replace(self, step_size=float(np.clip(size, _SHORTEST_LEAP, _RIGHT_ANGLE)))

    def step(self, rng: Generator, particles: Particles, density: TemperedDensity) -> Moved:
        coupling, leaps = coupling_of(density), self.leaps
        shape, head = _frame(None, density), particles.positions[:, coupling.head]
        size = min(self.step_size, _TRAJECTORY / leaps) * rng.uniform(*_LEAP_RANGE, (len(head), 1))
        (normals, uniforms), momentum = shape.invert(rng, head), rng.standard_normal(head.shape)
        before = energy(normals) + energy(momentum)
        with np.errstate(all="ignore"):
            for leap in range(leaps):
                # Half a turn, a kick and half a turn need one gradient a leap.
                normals, momentum = _turn(normals, momentum, size if leap else size / 2)
                # A trajectory that diverged would be rejected anyway; keep it from the solver.
                rows = energy(normals) < before + _DIVERGED_ENERGY
                if not rows.any():
                    continue
                own = normals[rows], uniforms[rows]
                gradient = coupling.gradient(shape.transform(*own))
                force = np.nan_to_num(shape.latent_gradient(own, gradient) + own[0])
                momentum[rows] += density.temperature * size[rows] * force
            normals, momentum = _turn(normals, momentum, size / 2)
            gained = energy(normals) + energy(momentum) - before
        normals[~(np.abs(gained) < _DIVERGED_ENERGY)] = np.nan
        latent, angle = (normals, uniforms), leaps * self.step_size
        proposed, correction = _proposed(rng, particles, density, shape, latent, angle)
        return density.metropolis(rng, particles, proposed, correction - gained)


def _frame(shape: Proposal | None, density: TemperedDensity) -> Proposal:
    shape = shape or coupling_of(density).reference.fitted
    assert shape is not None
    return shape


def _proposed(
    rng: Generator, old: Particles, density: TemperedDensity, fit: Proposal, new: Latent, by: float
) -> tuple[np.ndarray, np.ndarray]:
    """With their log correction. Gaussian modes that finer indices add turn `by` this angle."""
    head, fine_step = density.common_columns, math.sin(min(by, 1.0))
    fine = density.gaussian.copy()
    fine[head] = False
    proposed, correction = rotate_columns(rng, old.positions, fine, fine_step)
    with np.errstate(all="ignore"):
        proposed[:, head] = moved = fit.transform(*new)
        correction += fit.log_density(old.positions[:, head]) - fit.log_density(moved)
    return proposed, correction


def _turn(normals: np.ndarray, momentum: np.ndarray, angle: np.ndarray) -> tuple[np.ndarray, ...]:
    cos, sin = np.cos(angle), np.sin(angle)
    return cos * normals + sin * momentum, cos * momentum - sin * normals
