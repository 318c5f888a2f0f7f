"""Priors that can be declared in PyMC, and also drawn from standard normal scores without it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv, ndtr, ndtri


@dataclass(frozen=True)
class Prior:
    """`law` and `arguments` are PyMC's, and `free` gives the variable at a normal score."""

    variable: str
    law: str
    arguments: dict
    free: Callable


def uniform(name, low, high):
    bounds = {"lower": low, "upper": high}
    return Prior(name, "Uniform", bounds, lambda score: low + (high - low) * ndtr(score))


def log_uniform(name, low, high):
    """The variable is the natural logarithm."""
    return uniform(f"log_{name}", np.log(low), np.log(high))


def normal(name, mean, sd):
    return Prior(name, "Normal", {"mu": mean, "sigma": sd}, lambda score: mean + sd * score)


def truncated_normal(name, mean, sd, reach):
    """Cut at `reach` sds on each side."""
    bounds, tail = {"lower": mean - reach * sd, "upper": mean + reach * sd}, ndtr(-reach)

    def free(score):
        return mean + sd * ndtri(tail + (1 - 2 * tail) * ndtr(score))

    return Prior(name, "TruncatedNormal", {"mu": mean, "sigma": sd, **bounds}, free)


def half_normal(name):
    return Prior(name, "HalfNormal", {"sigma": 1}, lambda score: -ndtri(ndtr(-score) / 2))


def half_cauchy(name):
    return Prior(name, "HalfCauchy", {"beta": 1}, lambda score: np.tan(np.pi / 2 * ndtr(score)))


def gamma(name, shape, rate):
    arguments = {"alpha": shape, "beta": rate}
    return Prior(name, "Gamma", arguments, lambda score: gammainccinv(shape, ndtr(-score)) / rate)


def power(name, exponent):
    """Beta(exponent, 1)."""
    arguments = {"alpha": exponent, "beta": 1}
    return Prior(name, "Beta", arguments, lambda score: ndtr(score) ** (1 / exponent))
