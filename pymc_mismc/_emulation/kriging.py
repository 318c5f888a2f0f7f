"""Kriging about a plane, for all of an op's outputs at once, tuned by leaving one point out.

A solve's *remoteness* is its squared distance from the posterior's outputs, in that posterior's
own radius. A remote solve gets a large nugget and a small say in the tuning, so it rules its
region out without bending the fit where it matters. The least nugget absorbs a solver's jitter.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular
from scipy.optimize import minimize

from pymc_mismc._emulation.basis import Basis, bumps, in_logs
from pymc_mismc._emulation.informed import informed_first

# The solves that tuning sees. Its time grows as their cube.
_TUNING_POINTS = 300
_NEWEST = slice(-_TUNING_POINTS, None)
# It takes so many steps in each fit, and the next fit goes on from there.
_TUNING_STEPS = 12
# With more inputs, a full metric would fit noise, and each input gets one width.
FULL_METRIC_UP_TO = 12
# Solves up to this remoteness count in full.
_NEAR = 4.0
# The logs of the nuggets that tuning begins from, for every solve and for a remote one.
_FIRST_NUGGETS = np.log([1e-6, 1e-2])
# Below this a Cholesky factor is mostly rounding.
_SMALLEST_NUGGET = 1e-11
# Variation below this share of the largest is rounding.
_ROUNDING = 1e-7
# In the log of the miss. Another form of fit must gain this, so that a tie keeps the plainer one.
_CLEAR_GAIN = 0.05


@dataclass(frozen=True)
class Data:
    """`units` are the nats that a unit of each output is worth.

    An op with many inputs has `slopes`, by input and output, which give its informed directions.
    """

    inputs: np.ndarray
    outputs: np.ndarray
    units: np.ndarray
    remoteness: np.ndarray
    slopes: np.ndarray | None = None

    @property
    def weights(self) -> np.ndarray:
        return 1 / (1 + self.remoteness / _NEAR)

    @property
    def nugget_terms(self) -> np.ndarray:
        return np.array([np.ones(len(self.inputs)), (self.remoteness / _NEAR) ** 1.5])

    def take(self, rows: np.ndarray | slice) -> "Data":
        names = ("inputs", "outputs", "remoteness")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


@dataclass(frozen=True)
class Settings:
    """What tuning chooses. `log_nuggets` are those of every solve, and of a remote one.

    If `informed`, the bumps and their `metric` see only the informed directions.
    """

    log_inputs: np.ndarray
    log_outputs: bool
    metric: np.ndarray
    log_nuggets: np.ndarray
    informed: bool = False


def tune(data: Data, earlier: Settings | None, may_log: bool = True) -> Settings:
    """The best settings near the earlier ones, or near a default if that is better."""
    positive = (data.inputs > 0).all(axis=0)
    can_log = may_log and bool((data.outputs > 0).all(axis=0).any())
    fresh = Settings(0 * positive > 0, False, np.empty((0, 0)), _FIRST_NUGGETS)
    best = earlier if earlier and len(earlier.log_inputs) == len(positive) else fresh
    best = replace(best, log_inputs=best.log_inputs & positive)
    problem = _Tuning(data, replace(best, log_outputs=best.log_outputs and can_log))
    toggles = [positive] if positive.sum() > FULL_METRIC_UP_TO else np.diag(positive)[positive]
    changes = [lambda s: replace(s, log_outputs=not s.log_outputs)] * can_log
    changes += [lambda s, t=t: replace(s, log_inputs=s.log_inputs ^ t) for t in toggles]
    if data.slopes is not None:
        plain = replace(fresh, informed=not best.informed)
        changes.append(lambda s: replace(plain, log_outputs=s.log_outputs))
    for change in changes:
        other = _Tuning(data, change(problem.settings))
        better = other.error < problem.error - _CLEAR_GAIN
        if problem.is_exact and other.is_exact:
            # Rounding must not decide: informed directions learn the steps from fewer solves.
            better = other.settings.informed and not problem.settings.informed
        problem = other if better else problem
    # No slope leads back from bumps that have become a plane, so tuning also begins afresh.
    plain = replace(problem.settings, metric=fresh.metric, log_nuggets=fresh.log_nuggets)
    metric = _own_metric(basis_for(data, plain)[0])
    rivals = [_Tuning(data, replace(plain, metric=factor * metric)) for factor in (1, 3)]
    rival = min(rivals, key=lambda each: each.error)
    contenders = [problem, rival] if rival.error < problem.error + 0.5 else [problem]
    return min((each.solve() for each in contenders), key=lambda found: found[1])[0]


def basis_for(data: Data, settings: Settings) -> tuple[Basis, np.ndarray]:
    """With a knot at each input. And the floors of the outputs that are fitted in logs."""
    floors = _floors(data.inputs) * settings.log_inputs
    inputs, weights = in_logs(data.inputs, floors), data.weights / data.weights.sum()
    centre = weights @ inputs
    spread = np.sqrt(weights @ (inputs - centre) ** 2)
    varies = spread > 1e-14 * np.abs(centre)
    whitening = np.diag(1 / np.where(varies, spread, np.inf))[:, varies if varies.any() else [0]]
    rooted, bent = (inputs - centre) * weights[:, None] ** 0.5, whitening.shape[1]
    if bent > FULL_METRIC_UP_TO:
        whitening = _spanned(whitening, rooted)
        bent = whitening.shape[1]
    if settings.informed and data.slopes is not None and bent > 1 and not floors.any():
        whitening, bent = informed_first(whitening, rooted, data.slopes, spread)
        # Too few solves have no plane to give in the other directions.
        whitening = whitening[:, : None if _affords(data, whitening.shape[1]) else bent]
    white, metric = (inputs - centre) @ whitening, settings.metric
    if len(metric) != bent:
        metric = np.eye(bent) / (3 * np.sqrt(weights @ np.sum(white[:, :bent] ** 2, 1)) + 1e-100)
    metric = np.pad(metric, ((0, white.shape[1] - bent), (0, 0)))
    radius = 1.3 * float(np.linalg.norm(white, axis=1).max()) + 1e-100
    basis = Basis(floors, centre, whitening, radius, metric, white @ metric)
    return basis, _floors(data.outputs) * settings.log_outputs


def krige(
    basis: Basis, rows: np.ndarray, data: Data, nuggets: np.ndarray, retune: bool = False
) -> np.ndarray:
    """The basis's coefficients, from data at some `rows` of its knots.

    With `retune`, the nuggets are first scaled to suit these data.
    """
    coefficients = np.zeros((basis.plane_terms + len(basis.knots), data.outputs.shape[1]))
    if len(data.inputs) < 3:
        coefficients[0] = np.average(data.outputs, axis=0, weights=data.weights)
        return coefficients
    plane, kernel = _plane(basis, data), bumps(basis.knots[rows], basis.knots[rows])
    if retune:
        newest = data.take(_NEWEST)
        values, weights = _compressed(newest.outputs * newest.units), newest.weights

        def error(choice: tuple[np.ndarray, np.ndarray]) -> float:
            inverse = _projected_inverse(kernel[_NEWEST, _NEWEST], choice[0][_NEWEST], choice[1])
            return float(weights @ np.linalg.norm(_left_out(inverse, values), axis=1))

        scaled = [np.maximum(f * nuggets, _SMALLEST_NUGGET) for f in 10.0 ** np.arange(-4, 13, 2)]
        # Where a step is mostly noise, a plane would fit that too.
        sloped = _plane(basis, newest)
        choices = [(each, sloped) for each in scaled] + [(scaled[-1], sloped[:, :1])]
        nuggets, chosen = min(choices, key=error)
        plane = plane if chosen is sloped else plane[:, :1]
    factor = _cholesky(kernel, nuggets)
    # Generalised least squares for the plane, as an ordinary fit that keeps the digits.
    design, values = (solve_triangular(factor, side, lower=True) for side in (plane, data.outputs))
    slopes = np.linalg.lstsq(design, values, rcond=1e-14)[0]
    coefficients[: len(slopes)] = slopes
    residuals = data.outputs - plane @ slopes
    coefficients[basis.plane_terms + rows] = cho_solve((factor, True), residuals)
    return coefficients


class Variance:
    """The kriging variance at some candidates, as it falls with each one that is chosen."""

    def __init__(self, basis: Basis, candidates: np.ndarray) -> None:
        knots, self._points = basis.knots, basis.place(basis.whiten(candidates))
        factor = _cholesky(bumps(knots, knots), np.full(len(knots), 100 * _SMALLEST_NUGGET))
        self._explained = solve_triangular(factor, bumps(knots, self._points), lower=True)
        self.left = 1 - np.einsum("ij,ij->j", self._explained, self._explained)

    def choose(self, row: int) -> None:
        """A step of the pivoted Cholesky factorisation."""
        column = bumps(self._points[[row]], self._points)[0]
        column -= self._explained[:, row] @ self._explained
        column /= np.sqrt(max(self.left[row], 100 * _SMALLEST_NUGGET))
        self._explained, self.left = np.vstack([self._explained, column]), self.left - column**2


class _Tuning:
    """The log of the weighted mean miss at a point that is left out, by metric and nuggets."""

    def __init__(self, data: Data, settings: Settings) -> None:
        basis, floors = basis_for(data, settings)
        self.settings, data = replace(settings, metric=_own_metric(basis)), data.take(_NEWEST)
        bent = len(self.settings.metric)
        self._white, self._weights = basis.whiten(data.inputs)[:, :bent], data.weights
        # A miss in logs counts as what it would be at the posterior's outputs.
        typical = np.where(floors > 0, np.average(data.outputs, 0, data.weights**2), 1.0)
        self._values = _compressed(in_logs(data.outputs, floors) * data.units * typical)
        self._terms, self._plane = data.nugget_terms, _plane(basis, data)
        self._full = bent <= FULL_METRIC_UP_TO
        self._first = np.append(settings.log_nuggets, np.zeros(1 + bent ** (1 + self._full)))
        self.error = self._objective(self._first, slopes=False)[0]
        self._rounding = _ROUNDING * (self._weights @ np.linalg.norm(self._values, axis=1))
        self.is_exact = not self.error > np.log(self._rounding + 1e-300)

    def solve(self) -> tuple[Settings, float]:
        """The best settings nearby, and their error."""
        if self.is_exact:
            # Close solves of a curved solver are predicted to rounding too.
            flat = self._plane @ np.linalg.lstsq(self._plane, self._values)[0]
            if self._weights @ np.linalg.norm(self._values - flat, axis=1) > self._rounding:
                return self.settings, self.error
            # The steps of a linear solver are linear too, and very wide bumps are planes.
            width = 100 * np.abs(self._white).max() + 1e-100
            return replace(self.settings, metric=np.eye(self._white.shape[1]) / width), self.error
        # Nuggets change by factors of many, and so get longer steps.
        scale = np.append([4.0, 4.0], np.ones(len(self._first) - 2))
        ranges = [(np.log(_SMALLEST_NUGGET), 5), (-60, 5), *[(-2, 2)] * (len(scale) - 2)]
        options = {"maxfun": _TUNING_STEPS, "maxiter": _TUNING_STEPS, "ftol": 1e-2}

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._objective(point * scale)
            # The optimiser's first step is the gradient, and it stops if that gains little.
            return 10 * (value - self.error), 10 * gradient * scale

        first, bounds = self._first / scale, ranges / scale[:, None]
        found = minimize(objective, first, (), "L-BFGS-B", True, bounds=bounds, options=options)
        point, error = found.x * scale, self.error + found.fun / 10
        return replace(self.settings, metric=self._metric(point), log_nuggets=point[:2]), error

    def _metric(self, point: np.ndarray) -> np.ndarray:
        """After the nuggets come the log of a common factor, and a change of shape."""
        metric = self.settings.metric * np.exp(point[2])
        if self._full:
            return metric + metric @ point[3:].reshape(metric.shape) / 2
        return metric * np.exp(point[3:])

    def _objective(self, point: np.ndarray, slopes: bool = True) -> tuple[float, np.ndarray]:
        placed, nuggets = self._white @ self._metric(point), np.exp(point[:2, None]) * self._terms
        kernel = bumps(placed, placed)
        inverse = _projected_inverse(kernel, nuggets.sum(axis=0), self._plane)
        misses = _left_out(inverse, self._values)
        sizes = np.linalg.norm(misses, axis=1) + 1e-150
        total = self._weights @ sizes
        if not slopes or not np.isfinite(total):
            return float(np.log(np.nan_to_num(total, nan=1e300))), 0 * point
        diagonal = np.diag(inverse) + 1e-300
        shares = self._weights / total / diagonal
        pulls = inverse @ (misses * (shares / sizes)[:, None])
        by_kernel = (inverse * (shares * sizes)) @ inverse - pulls @ (misses.T * diagonal)
        by_squares = -(by_kernel + by_kernel.T) * kernel**2
        by_placed = 2 * (by_squares.sum(axis=1)[:, None] * placed - by_squares @ placed)
        by_shape = np.einsum("ij,ij->j", placed, by_placed)
        first = [*nuggets @ np.diag(by_kernel), by_shape.sum()]
        if self._full:
            by_shape = (self._white @ self.settings.metric).T @ by_placed * np.exp(point[2]) / 2
        return float(np.log(total)), np.append(first, by_shape)


def _left_out(inverse: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each row's miss if it is left out. `inverse` takes the values to the bumps' weights."""
    return inverse @ values / (np.diag(inverse)[:, None] + 1e-300)


def _floors(values: np.ndarray) -> np.ndarray:
    """Positive for the columns that are."""
    return np.maximum(values.min(axis=0), 0) * 1e-6


def _spanned(whitening: np.ndarray, rooted: np.ndarray) -> np.ndarray:
    """A field that is built from a few parameters varies in few directions, and keeps those."""
    lengths = np.linalg.svd(newest := rooted[_NEWEST] @ whitening, compute_uv=False)
    # Few solves, or a climb's, span few directions whatever the inputs are.
    if lengths[: max(len(newest) // 2, 1)][-1] > _ROUNDING * lengths[0]:
        return whitening
    lengths, axes = np.linalg.svd(rooted @ whitening, full_matrices=False)[1:]
    rank = np.sum(lengths > _ROUNDING * lengths[0])
    return whitening @ axes[:rank].T / np.sqrt(lengths[:rank] * lengths[0])


def _affords(data: Data, slopes: int) -> bool:
    """Whether a plane can be fitted freely. Otherwise wide bumps mimic it."""
    return len(data.inputs) >= 1.2 * (1 + slopes) + 2


def _own_metric(basis: Basis) -> np.ndarray:
    """Without the rows of the directions in which a fit is a plane."""
    return basis.metric[: basis.metric.shape[1]]


def _plane(basis: Basis, data: Data) -> np.ndarray:
    """In all directions, or in those that bend, or in none: as many as the points afford."""
    count = next((size for size in basis.metric.shape if _affords(data, size)), 0)
    return np.column_stack([np.ones(len(data.inputs)), basis.whiten(data.inputs)[:, :count]])


def _compressed(values: np.ndarray) -> np.ndarray:
    """Rows of the same geometry, with no more columns than rows."""
    return np.linalg.qr(values.T, "r").T if values.shape[1] > len(values) else values


def _cholesky(kernel: np.ndarray, nuggets: np.ndarray) -> np.ndarray:
    """Nuggets are raised until rounding leaves the matrix positive."""
    for extra in (0.0, *np.geomspace(_SMALLEST_NUGGET, 1e9, 11)):
        matrix = np.array(kernel.T, order="F")
        matrix[np.diag_indices_from(matrix)] += nuggets + extra
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if not failed:
            break
    return factor


def _projected_inverse(kernel: np.ndarray, nuggets: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """The matrix that takes values to the bumps' weights, the plane being free."""
    root = lapack.dtrtri(_cholesky(kernel, nuggets), lower=True)[0]
    span, lengths, _ = np.linalg.svd(root @ plane, full_matrices=False)
    span = span[:, lengths > 1e-14 * lengths[0]]
    root -= span @ (span.T @ root)
    return root.T @ root
