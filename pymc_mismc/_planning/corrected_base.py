"""Where the emulator stayed poor, its corrections bring a coarse mesh near to the limit."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._emulation.alignment import fit_alignment
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.focus import inputs_of, outputs_of
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.emulated_base import LARGEST_MISS, converges, rates_of
from pymc_mismc._planning.findings import Base
from pymc_mismc._planning.knowledge import Knowledge
from pymc_mismc._planning.mesh_base import base_from, mesh_base
from pymc_mismc._planning.metering import for_mesh
from pymc_mismc._planning.paths import route_of
from pymc_mismc._planning.raising import Higher, is_within_reach, next_start, raise_level
from pymc_mismc._planning.training import Trained, retrained_at
from pymc_mismc._search.agreement import WIDENED_UP_TO, Posterior, agree, confirmed
from pymc_mismc._search.exploration import carry_over
from pymc_mismc._search.trials import Pace, try_proposal

# More points align two meshes better, and each takes a solve on both.
_ALIGNED_POINTS = 1500
# One chain in this many is held out as a test.
_HELD_OUT = 8
# Hoping for a larger gain from that would waste more searches on meshes that are too coarse.
_ALIGNMENT_GAIN = 2.0


def corrected_base(trained: Trained) -> Base:
    """The search on a mesh goes on from the emulator's, or from the best solves."""
    known = trained.known
    emulator, target = replace(trained.emulator, free=False), known.pilot.target
    # Laplace's fits would follow the wiggles of a rough solver, and lack the posterior's tails.
    smooth = trained.test.misses[emulator.start] <= LARGEST_MISS
    pilot = replace(known.pilot, starts=known.best_points(), smooth=smooth)
    # In few dimensions it is the solver's roughness that spoils an emulator, and its posterior too.
    wide = known.dimension > WIDENED_UP_TO and known.corrects and not target.grows(emulator.start)
    attempt = partial(_on_corrected_mesh, trained)
    if wide and trained.posterior and (base := raise_level(target.lattice.coarsest, attempt)):
        return base
    if not converges(trained):
        # Corrections would hide that, and the solver's own levels name the trouble.
        return mesh_base(for_mesh(pilot), emulator.start)
    corrected = for_mesh(replace(pilot, target=emulator.wrap(target)))
    return _with_corrections(mesh_base(corrected, emulator.start, rates_of(trained)), emulator)


def _on_corrected_mesh(trained: Trained, index: Index) -> Base | Higher | None:
    """Moves run on the first corrected mesh that finer ones can correct by weights alone."""
    if (retrained := retrained_at(trained, index)) is None:
        return None
    promising = _miss(retrained) <= _ALIGNMENT_GAIN * LARGEST_MISS and converges(retrained)
    if promising and (base := _on_mesh(retrained)):
        return base
    finer = next_start(pilot := trained.known.pilot, index)
    return Higher(finer) if finer != index and is_within_reach(pilot, finer) else None


def _miss(trained: Trained) -> float:
    """What the corrected start differs from the limit by, in nats."""
    start = trained.emulator.start
    return math.hypot(*(miss for index, miss in trained.test.misses.items() if index != start))


def _on_mesh(trained: Trained) -> Base | None:
    """None if the corrections fail on the mesh's own posterior."""
    known, guess, emulator = trained.known, trained.posterior, replace(trained.emulator, free=False)
    assert guess is not None and guess.proposal is not None
    pilot, index = _corrected(known, emulator), emulator.start
    pilot.announce(f"following the posterior to index {pilot.target.lattice.label(index)}")
    found = carry_over(pilot, index, guess.exploration, guess.proposal)
    if not (posterior := found and agree(pilot, found, found.proposal(), (index,))):
        return None
    # Beside the moves a solve on the next mesh costs little. So the sum starts there, and that
    # mesh's correction takes no particles of its own.
    moves = len(posterior.run.stages) > 1
    start = pilot.tuning.start or (next_start(pilot, index) if moves else index)
    if start == index and _miss(trained) > LARGEST_MISS:
        return None
    if start != index:
        emulator, miss = _aligned(pilot, known, emulator, posterior, start)
        pilot = _corrected(known, emulator)
        coupling = pilot.coupling(posterior.run.coupling.reference, index)
        run = try_proposal(pilot, coupling, Pace.STEADY, 1.0) if miss <= LARGEST_MISS else None
        if run is None:
            return None
        posterior = confirmed(pilot, replace(posterior, bound=-math.inf), run)
    base = base_from(pilot, route_of(pilot, posterior), start, rates_of(trained))
    return _with_corrections(base, emulator)


def _aligned(
    pilot: Pilot, known: Knowledge, emulator: Emulator, posterior: Posterior, finer: Index
) -> tuple[Emulator, float]:
    """With its start aligned to a finer index on real posterior draws, and its miss on others."""
    index, samples = emulator.start, [trial.samples[0] for trial in posterior.trials[-2:]]
    points = np.concatenate([sample.points for sample in samples])
    tested = np.concatenate([sample.families for sample in samples]) % _HELD_OUT == 0
    rows = pilot.rng.permutation(np.unique(points, axis=0, return_index=True)[1])
    rows = rows[: pilot.at_most(_ALIGNED_POINTS, finer)]
    solved = known.solve(dict.fromkeys([index, finer], points[rows]), emulator)
    rows = rows[alive := np.isfinite(solved[index][:, 0] + solved[finer][:, 0])]
    if tested[rows].all() or not tested[rows].any():
        return emulator, math.inf
    fitted, held = points[rows[~tested[rows]]], points[rows[tested[rows]]]
    inputs = inputs_of(known.replayed(index), index, fitted)
    coarse, fine = (outputs_of(known.replayed(i, emulator), i, fitted) for i in (index, finer))
    fits = [
        fit_alignment(site.name, site.shapes, *map(np.concatenate, own))
        for site in emulator.sites
        if not site.by_positions and all(site.name in part for part in (inputs, coarse, fine))
        if (own := [part[site.name] for part in (inputs, coarse, fine)])[1].shape == own[2].shape
    ]
    emulator = replace(emulator, alignments=tuple(fits))
    gaps = solved[finer][alive, 0][tested[rows]] - known.recall(index, held, emulator)[:, 0]
    return emulator, float(np.quantile(np.abs(gaps), 0.68))


def _corrected(known: Knowledge, emulator: Emulator) -> Pilot:
    return for_mesh(replace(known.pilot, target=emulator.wrap(known.pilot.target), smooth=False))


def _with_corrections(base: Base, emulator: Emulator) -> Base:
    path = replace(base.route.path, corrections=emulator)
    return replace(base, route=replace(base.route, path=path))
