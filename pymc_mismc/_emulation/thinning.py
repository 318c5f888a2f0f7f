"""Replaces a fit by one with fewer knots, where that is as good and so much the faster.

A hierarchy gains knots with every subject, and also evaluates its fit once for each.
"""

from dataclasses import replace

import numpy as np

from pymc_mismc._emulation.basis import bumps
from pymc_mismc._emulation.kriging import Data, Variance
from pymc_mismc._emulation.site_fit import Site

# Below this many knots the rest of an evaluation takes most of its time.
_FEWEST_KNOTS = 32
# Each try has this factor more knots, and leaves at least as many solves again to judge it.
_GROWTH = 1.5


def thinned(site: Site, data: Data, tolerance: float) -> Site:
    """`data` are those of its knots. The typical change is at most `tolerance`, in nats."""
    basis, weights = site.features, data.weights[:, None]
    whole = np.column_stack([np.ones(len(weights)), basis.whiten(data.inputs)])
    whole = weights * np.hstack([whole, bumps(basis.knots, basis.knots)])
    variance, exact = Variance(basis, data.inputs[-1:], data.inputs), whole @ site.base
    chosen, size = list[int](), _FEWEST_KNOTS
    while 2 * size <= len(weights):
        while len(chosen) < size:
            chosen.append(int(np.argmax(variance.left * data.weights)))
            variance.choose(chosen[-1])
        design = whole[:, [*range(basis.plane_terms), *np.add(chosen, basis.plane_terms)]]

        def refit(coefficients: np.ndarray, design: np.ndarray = design) -> np.ndarray:
            return np.linalg.lstsq(design, whole @ coefficients, rcond=1e-13)[0]

        base = refit(site.base)
        change = (design @ base - exact) * data.units
        if np.linalg.norm(change) < tolerance * np.linalg.norm(weights):
            return replace(
                site,
                features=replace(basis, knots=basis.knots[chosen]),
                base=base,
                steps=tuple(tuple(map(refit, own)) for own in site.steps),
                crossed=tuple((index, refit(own)) for index, own in site.crossed),
            )
        size = int(size * _GROWTH)
    return site
