"""Whether a run is right, and whether it said so if it is not."""

import time
import warnings
from dataclasses import dataclass

import numpy as np

import pymc_mismc as mi

# A run is right if every mean, and log Z, is within this many of its stated errors,
LARGEST_Z = 4.5
# and every mean's error is below this share of the posterior sd.
LARGEST_ERROR = 0.1
# These tell a user nothing about whether the answer can be trusted.
UNCOUNTED = (mi.ToleranceWarning, mi.CostRateWarning, mi.ParallelWarning, mi.SolverFailureWarning)
# Nor does this one, which is about speed.
UNCOUNTED += (mi.GraphWarning,)
OUTCOMES = ("right", "right but warned", "wrong with a warning", "wrong in silence")


@dataclass(frozen=True)
class Reference:
    """Answers as `judge` takes them, the error of their means in sds, and that of their log Z."""

    exact: dict
    error: float = 0.0
    log_z_error: float = 0.0


@dataclass(frozen=True)
class Verdict:
    """A run beside the exact answers. The dicts have an item for each entry, such as "b[2]"."""

    z: dict  # the error of the mean over its stated error
    error: dict  # the stated error over the exact sd
    sd_ratio: dict  # the estimated sd over the exact one
    log_z_z: float | None
    warnings: tuple[str, ...]
    sd_tolerance: float | None = None

    @property
    def scores(self):
        """Every error over its stated error, log Z's last if it is known."""
        return np.array([*self.z.values(), *([] if self.log_z_z is None else [self.log_z_z])])

    @property
    def right(self):
        near = np.all(np.abs(self.scores) <= LARGEST_Z)
        if self.sd_tolerance is not None:
            near &= abs(self.worst_sd_ratio - 1) <= self.sd_tolerance
        return bool(near and all(error < LARGEST_ERROR for error in self.error.values()))

    @property
    def outcome(self):
        if self.right:
            return "right but warned" if self.warnings else "right"
        return "wrong with a warning" if self.warnings else "wrong in silence"

    @property
    def worst_sd_ratio(self):
        return max(self.sd_ratio.values(), key=lambda ratio: _size(ratio - 1))

    def __str__(self):
        worst = max(self.z, key=lambda entry: _size(self.z[entry]))
        log_z = "" if self.log_z_z is None else f", log_z z {self.log_z_z:+.1f}"
        return (
            f"|z| {abs(self.z[worst]):.1f} ({worst}), "
            f"error/sd {max(self.error.values(), key=_size):.3f}, "
            f"sd ratio {self.worst_sd_ratio:.3f}{log_z}"
        )


def _size(value):
    return np.inf if np.isnan(value) else abs(value)


def judge(idata, exact, warned=(), *, reference_error=0.0, log_z_error=0.0, sd_tolerance=None):
    """Compare a result with `exact`, which maps variables to (mean, sd) and "log_z" to its value.

    `warned` holds the classes of the run's warnings. `reference_error` is the error of the exact
    means, in sds, and `log_z_error` that of the exact log Z. With `sd_tolerance`, a run is
    right only if every sd is within that share of the exact one. Where an exact sd is None, the
    run's own stands in.
    """
    z, error, sd_ratio, log_z_z = {}, {}, {}, None
    with np.errstate(divide="ignore", invalid="ignore"):
        for name in exact:
            if name == "log_z":
                value, mcse = (idata["evidence"][key].values for key in ("log_z", "log_z_mcse"))
                log_z_z = float((value - exact[name]) / np.hypot(mcse, log_z_error))
                continue
            mean, mcse, sd = idata["estimates"][name].values
            true_mean, true_sd = exact[name]
            true_mean, true_sd = (
                np.asarray(true_mean),
                np.asarray(sd if true_sd is None else true_sd),
            )
            for at in np.ndindex(mean.shape):
                entry = f"{name}{list(at) or ''}"
                stated = np.hypot(mcse[at], reference_error * true_sd[at])
                z[entry] = float((mean[at] - true_mean[at]) / stated)
                error[entry] = float(mcse[at] / true_sd[at])
                sd_ratio[entry] = float(sd[at] / true_sd[at])
    counted = [c for c in warned if issubclass(c, mi.MISMCWarning) and not issubclass(c, UNCOUNTED)]
    names = tuple(sorted({category.__name__ for category in counted}))
    return Verdict(z, error, sd_ratio, log_z_z, names, sd_tolerance)


def watched_run(model, **options):
    """Sample on one core. Returns the result, the classes of its warnings, and the seconds."""
    began = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        idata = mi.sample_rmismc(model, **{"cores": 1, "progressbar": False, **options})
    return idata, [warning.category for warning in caught], time.perf_counter() - began


def rms_score(verdicts):
    """The root mean square of error over stated error, with equal weight for each run."""
    return float(np.sqrt(np.mean([np.mean(verdict.scores**2) for verdict in verdicts])))
