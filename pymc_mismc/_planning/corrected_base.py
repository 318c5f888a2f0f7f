"""Where the emulator stayed poor, its corrections bring a coarse mesh near to the limit."""

import math
from dataclasses import replace

from pymc_mismc._core.lattice import at_most
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._planning.emulated_base import LARGEST_MISS, converges, rates_of
from pymc_mismc._planning.findings import Base
from pymc_mismc._planning.ladder import DEAREST_MOVE, highest_start, next_start
from pymc_mismc._planning.mesh_base import base_above, mesh_base
from pymc_mismc._planning.metering import for_mesh
from pymc_mismc._planning.paths import route_of
from pymc_mismc._planning.training import Trained, retrained_at
from pymc_mismc._search.agreement import WIDENED_UP_TO, agree
from pymc_mismc._search.exploration import carry_over


def corrected_base(trained: Trained) -> Base:
    """The search on a mesh goes on from the emulator's, or from the best solves."""
    known, regular, rates = trained.known, converges(trained), rates_of(trained)
    emulator, target = replace(trained.emulator, free=False), known.pilot.target
    # Laplace's fits would follow the wiggles of a rough solver, and lack the posterior's tails.
    smooth = trained.test.misses[emulator.start] <= LARGEST_MISS
    pilot = replace(known.pilot, starts=known.best_points(), smooth=smooth)
    # In few dimensions it is the solver's roughness that spoils an emulator, and its posterior too.
    wide = known.dimension > WIDENED_UP_TO and known.corrects and not target.grows(emulator.start)
    if wide and trained.posterior and (base := _on_cheapest_mesh(trained)):
        return base
    if not regular:
        # Corrections would hide that, and the solver's own levels name the trouble.
        return mesh_base(for_mesh(pilot), emulator.start)
    corrected = for_mesh(replace(pilot, target=emulator.wrap(target)))
    return _with_corrections(mesh_base(corrected, emulator.start, rates), emulator)


def _on_cheapest_mesh(trained: Trained) -> Base | None:
    """Moves run on the first corrected mesh that finer ones can correct by weights alone."""
    pilot, lattice = trained.known.pilot, trained.known.pilot.target.lattice
    index, highest = lattice.coarsest, pilot.tuning.start or highest_start(pilot)
    while retrained := retrained_at(trained, index):
        miss = math.hypot(*(own for i, own in retrained.test.misses.items() if i != index))
        if miss <= LARGEST_MISS and converges(retrained):
            return _followed_to_mesh(retrained)
        below, index = index, next_start(pilot, index)
        if (
            index == below
            or not at_most(index, highest)
            or lattice.solve_cost(index) > DEAREST_MOVE
        ):
            break
    return None


def _followed_to_mesh(trained: Trained) -> Base | None:
    pilot, index = trained.known.pilot, trained.emulator.start
    emulator, guess = replace(trained.emulator, free=False), trained.posterior
    assert guess is not None and guess.proposal is not None
    pilot = for_mesh(replace(pilot, target=emulator.wrap(pilot.target), smooth=False))
    pilot.announce(f"following the posterior to index {pilot.target.lattice.label(index)}")
    found = carry_over(pilot, index, guess.exploration, guess.proposal)
    if not (posterior := found and agree(pilot, found, found.proposal(), (index,))):
        return None
    base = base_above(pilot, route_of(pilot, posterior), rates_of(trained))
    return _with_corrections(base, emulator)


def _with_corrections(base: Base, emulator: Emulator) -> Base:
    path = replace(base.route.path, corrections=emulator)
    return replace(base, route=replace(base.route, path=path))
