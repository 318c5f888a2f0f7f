"""What the aquifer and the membrane share: solves, sensors and maps on the unit square."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

import pymc_mismc as mi

# Beyond this many nodes a side, a band takes more time and memory than a sparse factor.
_WIDEST_BAND = 255


def factorise(centre, neighbours):
    """Factorise a symmetric stencil on the interior nodes, and return a function that solves it.

    `centre` holds the diagonal. `neighbours` maps a forward step (di, dj) to each node's coupling
    with the node at that step. The function takes a load on the interior nodes, and returns the
    solution on all nodes, zero at the edge.
    """
    side, size = len(centre), centre.size
    diagonals = {0: centre.ravel()}
    for (di, dj), coupling in neighbours.items():
        inside = coupling.copy()
        if dj:
            inside[:, -1 if dj > 0 else 0] = 0
        diagonals[di * side + dj] = inside.ravel()

    if side > _WIDEST_BAND:
        lower = sparse.dia_array((list(diagonals.values()), [-k for k in diagonals]), (size, size))
        matrix = (lower + sparse.triu(lower.T, 1)).tocsc()
        solve = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
    else:
        band = np.zeros((max(diagonals) + 1, size), order="F")
        for offset, diagonal in diagonals.items():
            band[offset] = diagonal
        factor, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if failed:
            raise mi.SolverFailure("The coefficients span too many orders of magnitude.")

        def solve(load):
            return lapack.dpbtrs(factor, load, lower=True)[0]

    def solution(load):
        nodes = np.zeros((side + 2, side + 2))
        nodes[1:-1, 1:-1] = solve(load.ravel()).reshape(side, side)
        return nodes

    return solution


@cache
def interpolation(cells, places):
    """The matrix that takes values at the nodes of [0, 1] to a tuple of places, linearly."""
    return np.maximum(0, 1 - np.abs(cells * np.array(places)[:, None] - np.arange(cells + 1)))


def draw_maps(mean, sd, name, sensors, file, truth=None):
    """Save maps of arrays whose first axis runs along z₁, beside the truth if it is known."""
    import matplotlib.pyplot as plt

    fields = {} if truth is None else {f"True {name}": truth}
    fields["Posterior mean" if fields else f"Posterior mean of {name}"] = mean
    scale = {"vmin": np.min(list(fields.values())), "vmax": np.max(list(fields.values()))}
    panels = [(title, field, scale) for title, field in fields.items()]
    panels.append(("Posterior sd, and the sensors", sd, {"cmap": "magma", "vmin": 0}))
    figure, row = plt.subplots(
        1, len(panels), figsize=(3.8 * len(panels), 3.5), layout="constrained", sharey=True
    )
    for axes, (title, field, style) in zip(row, panels, strict=True):
        figure.colorbar(axes.imshow(field.T, origin="lower", extent=(0, 1, 0, 1), **style))
        axes.set(title=title, xlabel="z₁")
    row[0].set(ylabel="z₂")
    row[-1].scatter(*np.meshgrid(sensors, sensors), s=9, c="white", edgecolors="black", lw=0.4)
    figure.savefig(file, dpi=110)
    plt.close(figure)
