"""Kernels that work on the normals behind a fitted distribution, and so follow its shape.

Turning the normals towards fresh ones leaves the distribution itself invariant, at any
dimension. Only what the target has beyond it decides the acceptance, or gives the kicks of
Hamiltonian Monte Carlo. The distribution is the path's start, or else the kernel's `shape`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._smc.density import Kernel, MoveInfo, TemperedDensity, coupling_of
from pymc_mismc._smc.gaussian import fit_to_particles
from pymc_mismc._smc.gaussian_kernels import energy, fine_modes, rotate_prior_columns
from pymc_mismc._smc.kernels import adapted_step
from pymc_mismc._smc.mixture import fit_ellipsoid, fit_mixture, merge_duplicates, single_component
from pymc_mismc._smc.particles import Particles
from pymc_mismc._smc.proposal import Proposal

_RIGHT_ANGLE = math.pi / 2
# The acceptance that a rotation is tuned to.
_TURN_ACCEPTANCE = 0.3
# The same for Hamiltonian moves.
_LEAP_ACCEPTANCE = 0.65
# Factors on a rotation's step. Unequal ones free the particles in a stiff region.
_TURN_RANGE = (0.1, 2.0)
# The same for a leap.
_LEAP_RANGE = (0.3, 1.3)
# This share of the turns are fresh draws, which pass between modes.
_JUMP_SHARE = 0.1
# Below this angle a random walk is slower than gradients, which cost several times as much.
_SHORTEST_TURN = 0.6
# The angle that a trajectory aims at. A right angle would give a fresh draw.
_TRAJECTORY = 1.3
# Beyond this it would turn back.
_LONGEST_TRAJECTORY = 1.8
# More leaps follow a stiffer density, and each takes a gradient.
_MAX_LEAPS = 12
# A few particles that no step moves must not bring all others to a halt.
_SHORTEST_LEAP = 0.01
# Forces are clipped, so that a kick stays a number.
_LARGEST_FORCE = 1e6
# In nats. A trajectory that gains this energy has diverged.
_DIVERGED_ENERGY = 1e3
# With fewer distinct particles for each dimension, a full covariance is mostly noise.
_POINTS_FOR_COVARIANCE = 4


@dataclass(frozen=True)
class Rotation:
    """A preconditioned Crank–Nicolson move, which needs no gradient."""

    step_size: float = 1.0
    shape: Proposal | None = None
    may_use_gradients: bool = True

    def tune(self, particles: Particles, density: TemperedDensity, last: MoveInfo | None) -> Kernel:
        size = min(
            adapted_step(self.step_size, last, _TURN_ACCEPTANCE), _RIGHT_ANGLE / _TURN_RANGE[0]
        )
        target = coupling_of(density).target
        if size < _SHORTEST_TURN and self.may_use_gradients and target.differentiable():
            return Hamiltonian().tune(particles, density, None)
        shape = self.shape if last else _shape_of(particles, density, gradients=False)
        return replace(self, step_size=size, shape=shape)

    def step(
        self, rng: np.random.Generator, particles: Particles, density: TemperedDensity
    ) -> tuple[Particles, MoveInfo]:
        shape, head = _frame(self.shape, particles, density)
        normals, uniforms = shape.invert(rng, head)
        angle = (
            self.step_size
            * _TURN_RANGE[0]
            * (_TURN_RANGE[1] / _TURN_RANGE[0]) ** rng.random(len(head))
        )
        jumps = (angle >= _RIGHT_ANGLE) | (rng.random(len(head)) < _JUMP_SHARE)
        angle[jumps], uniforms[jumps] = _RIGHT_ANGLE, rng.random(jumps.sum())
        turned = _turn(normals, rng.standard_normal(head.shape), angle[:, None])[0]
        return _accept(rng, particles, density, shape, (turned, uniforms), self.step_size, 0.0)


@dataclass(frozen=True)
class Hamiltonian:
    """Hamiltonian Monte Carlo, whose flow between kicks is the exact rotation.

    Any force keeps the move reversible, so it is taken at the anchor index, and the costlier
    corners are solved once, at the end of the trajectory.
    """

    step_size: float = 0.4
    shape: Proposal | None = None

    @property
    def leaps(self) -> int:
        return min(math.ceil(_TRAJECTORY / self.step_size), _MAX_LEAPS)

    def tune(
        self, particles: Particles, density: TemperedDensity, last: MoveInfo | None
    ) -> "Hamiltonian":
        size = adapted_step(self.step_size, last, _LEAP_ACCEPTANCE)
        size = float(np.clip(size, _SHORTEST_LEAP, _RIGHT_ANGLE))
        return Hamiltonian(size, self.shape if last else _shape_of(particles, density, True))

    def step(
        self, rng: np.random.Generator, particles: Particles, density: TemperedDensity
    ) -> tuple[Particles, MoveInfo]:
        coupling, (shape, head) = coupling_of(density), _frame(self.shape, particles, density)
        anchor = coupling.reference.anchor
        # From the prior the likelihood is tempered, and from a fit all that differs from the fit.
        heat, strength = (density.temperature, 1.0) if self.shape else (1.0, density.temperature)
        leaps = self.leaps
        size = self.step_size * rng.uniform(*_LEAP_RANGE, (len(head), 1))
        size = np.minimum(size, _LONGEST_TRAJECTORY / leaps)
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
                gradient = coupling.gradient(anchor, shape.transform(*own), heat)
                force = np.nan_to_num(shape.latent_gradient(*own, gradient) + own[0])
                kick = np.clip(force, -_LARGEST_FORCE, _LARGEST_FORCE)
                momentum[rows] += size[rows] * strength * kick
        normals, momentum = _turn(normals, momentum, size / 2)
        gained = energy(normals) + energy(momentum) - before
        normals[~(np.abs(gained) < _DIVERGED_ENERGY)] = np.nan
        angle = leaps * self.step_size
        return _accept(rng, particles, density, shape, (normals, uniforms), angle, -gained)


def _frame(
    shape: Proposal | None, particles: Particles, density: TemperedDensity
) -> tuple[Proposal, np.ndarray]:
    shape = shape or coupling_of(density).reference.fitted
    assert shape is not None
    return shape, particles.positions[:, density.common_columns]


def _shape_of(particles: Particles, density: TemperedDensity, gradients: bool) -> Proposal | None:
    """None if the path's start is a fit, which then serves."""
    coupling = coupling_of(density)
    if coupling.reference.fitted is not None:
        return None
    points, gaussian = particles.positions[:, coupling.head], density.gaussian[coupling.head]
    distinct, weights = merge_duplicates(points, np.ones(len(points)))
    if len(distinct) >= _POINTS_FOR_COVARIANCE * points.shape[1]:
        whole = single_component(fit_ellipsoid(distinct, weights))
        return whole if gradients else fit_mixture(distinct, weights)
    anchor, heat = coupling.reference.anchor, density.temperature
    slopes = coupling.gradient(anchor, points, heat) if gradients else None
    return fit_to_particles(points, slopes, gaussian)


def _accept(
    rng: np.random.Generator,
    particles: Particles,
    density: TemperedDensity,
    shape: Proposal,
    latent: tuple[np.ndarray, np.ndarray],
    angle: float,
    log_gain: np.ndarray | float,
) -> tuple[Particles, MoveInfo]:
    """The Gaussian coordinates that finer indices add are turned about their prior."""
    head, fine_step = density.common_columns, math.sin(min(angle, 1.0))
    proposed, correction = rotate_prior_columns(
        rng, particles.positions, fine_modes(density), fine_step
    )
    with np.errstate(all="ignore"):
        proposed[:, head] = moved = shape.transform(*latent)
        correction += shape.log_density(particles.positions[:, head]) - shape.log_density(moved)
    return density.metropolis(rng, particles, proposed, correction + log_gain)


def _turn(
    normals: np.ndarray, momentum: np.ndarray, angle: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    cos, sin = np.cos(angle), np.sin(angle)
    return cos * normals + sin * momentum, cos * momentum - sin * normals
