"""Eight published calibrations with measured data. Each file credits its data and its priors.

The solvers are written from the published equations. Where a source gives only bounds for an
optimiser, the prior is uniform between them, on the scale that the source uses.
"""

from importlib import import_module

NAMES = (
    "dark_energy", "pinene", "soil", "chytrid", "beta_pictoris", "groundwater", "solvent",
    "sphingolipids",
)  # fmt: skip


def load(name):
    return import_module(f"{__name__}.{name}").PROBLEM
