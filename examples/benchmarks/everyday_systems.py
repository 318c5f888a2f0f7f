"""Ten calibrations of the kind that a laboratory brings, each with simulated data.

A system has two forward models. `solver(level, p)` is the one that the sampler sees, and gives NaN
where it fails. `limit(p, effort)` is what that converges to, by a closed form or a scheme of higher
order; a larger `effort` shows how much error it has left. Only `System.model` needs PyMC.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np
from scipy import special, stats

compiled = numba.njit(error_model="numpy")
STUDENT_NU = 4


@dataclass(frozen=True)
class Prior:
    """`a` and `b` are the bounds, or the median and the sd (of the log, for a lognormal)."""

    name: str
    law: str
    a: float
    b: float

    @property
    def variable(self):
        """The free variable's name. That of a log-uniform prior is the logarithm."""
        return f"log_{self.name}" if self.law == "log-uniform" else self.name

    def free(self, score):
        """The free variable at a standard normal score."""
        if self.law == "normal":
            return self.a + self.b * score
        if self.law == "lognormal":
            return self.a * np.exp(self.b * score)
        low, high = (self.a, self.b) if self.law == "uniform" else np.log([self.a, self.b])
        return low + (high - low) * special.ndtr(score)

    def value(self, free):
        return np.exp(free) if self.law == "log-uniform" else free

    def declare(self):
        import pymc as pm

        if self.law == "normal":
            return pm.Normal(self.variable, self.a, self.b)
        if self.law == "lognormal":
            return pm.LogNormal(self.variable, np.log(self.a), self.b)
        if self.law == "uniform":
            return pm.Uniform(self.variable, self.a, self.b)
        return pm.math.exp(pm.Uniform(self.variable, np.log(self.a), np.log(self.b)))


@dataclass(frozen=True)
class System:
    """A solver, the priors and true values of its inputs, and how its outputs are measured."""

    solver: Callable
    limit: Callable
    inputs: tuple[Prior, ...]
    truth: tuple[float, ...]
    data_seed: int
    coarsest: int
    cost_rate: int = 1
    likelihood: str = "normal"  # or "student", "lognormal", "poisson"
    noise: float | None = None  # the true scale
    noise_prior: Prior | None = None  # if the scale is unknown

    @property
    def priors(self):
        return self.inputs if self.noise_prior is None else (*self.inputs, self.noise_prior)

    @cached_property
    def data(self):
        clean = self.limit(np.array(self.truth, float), 4)
        rng = np.random.default_rng(self.data_seed)
        if self.likelihood == "poisson":
            return rng.poisson(clean)
        if self.likelihood == "student":
            return clean + self.noise * rng.standard_t(STUDENT_NU, clean.size)
        errors = self.noise * rng.standard_normal(clean.size)
        return clean * np.exp(errors) if self.likelihood == "lognormal" else clean + errors

    def log_likelihood(self, free, effort=1):
        """At infinite resolution, for rows of free variables in the order of `priors`."""
        values = np.column_stack([p.value(x) for p, x in zip(self.priors, free.T, strict=True)])
        inputs = np.ascontiguousarray(values[:, : len(self.inputs)])
        clean = np.array([self.limit(p, effort) for p in inputs])
        scale = self.noise if self.noise_prior is None else values[:, -1:]
        with np.errstate(all="ignore"):
            if self.likelihood == "poisson":
                terms = self.data * np.log(clean) - clean - special.gammaln(self.data + 1)
            elif self.likelihood == "student":
                terms = stats.t.logpdf((self.data - clean) / scale, STUDENT_NU) - np.log(scale)
            elif self.likelihood == "lognormal":
                terms = normal_terms(np.log(self.data / clean), scale) - np.log(self.data)
            else:
                terms = normal_terms(self.data - clean, scale)
            total = terms.sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def model(self, calls=None, **op_options):
        """The PyMC model. Its solver counts its calls by level in the Counter `calls`."""
        import pymc as pm
        from checks.counting import counted_op

        import pymc_mismc as mi

        forward = counted_op(self.solver, Counter() if calls is None else calls, **op_options)
        with pm.Model() as model:
            level = mi.Resolution("level", self.coarsest, cost_rate=self.cost_rate)
            clean = forward(level, pm.math.stack([prior.declare() for prior in self.inputs]))
            scale = self.noise if self.noise_prior is None else self.noise_prior.declare()
            if self.likelihood == "poisson":
                pm.Poisson("y", clean, observed=self.data)
            elif self.likelihood == "student":
                pm.StudentT("y", nu=STUDENT_NU, mu=clean, sigma=scale, observed=self.data)
            elif self.likelihood == "lognormal":
                pm.LogNormal("y", pm.math.log(clean), scale, observed=self.data)
            else:
                pm.Normal("y", clean, scale, observed=self.data)
        return model

    def work(self, calls):
        """The cost of `calls`, in solves at the coarsest level."""
        return sum(n * 2.0 ** (self.cost_rate * (at - self.coarsest)) for at, n in calls.items())


def normal_terms(error, scale):
    return -0.5 * (error / scale) ** 2 - np.log(scale * np.sqrt(2 * np.pi))


@compiled
def _shifted(state, step, rate):
    return (
        state[0] + step * rate[0],
        state[1] + step * rate[1],
        state[2] + step * rate[2],
        state[3] + step * rate[3],
    )


@compiled
def _march(rates, state, p, times, steps, order):
    """The first two of four states at `times`, by Runge-Kutta steps of order 2 or 4.

    Smaller systems pad their state with zeros, since a tuple is much faster than an array.
    """
    seen, start = np.empty((2, len(times))), 0.0
    for i, end in enumerate(times):
        h = (end - start) / steps
        for step in range(steps):
            t = start + step * h
            first = rates(t, state, p)
            second = rates(t + h / 2, _shifted(state, h / 2, first), p)
            if order == 2:
                state = _shifted(state, h, second)
            else:
                third = rates(t + h / 2, _shifted(state, h / 2, second), p)
                fourth = rates(t + h, _shifted(state, h, third), p)
                state = _shifted(_shifted(state, h / 6, first), h / 3, second)
                state = _shifted(_shifted(state, h / 3, third), h / 6, fourth)
        seen[0, i], seen[1, i], start = state[0], state[1], end
    return seen.ravel()


# Heat conduction in a brick wall, under periodic weather. SI units.

WALL_THICKNESS, ROOM_TEMPERATURE = 0.25, 20.0
WEATHER_FREQUENCIES = 2 * np.pi / 86400 * np.array([0, 1 / 3, 1, 2])
AIR_ABOVE_ROOM = np.array([-14, 3j, -4 + 2j, 0.5])
ABSORBED_SUN = np.array([70, 15j, -105, 45])
WALL_PHASES = np.exp(1j * np.outer(WEATHER_FREQUENCIES, 3 * 3600.0 * np.arange(24)))


@compiled
def _wall_surfaces(p, cells):
    """Both faces' temperatures. With no cells, the conduction is exact."""
    conductivity, capacity, outer_film, inner_film = p
    faces = np.full((2, WALL_PHASES.shape[1]), ROOM_TEMPERATURE)
    for k, frequency in enumerate(WEATHER_FREQUENCIES):
        # Carry a unit temperature of the inner face outwards, then scale it to the weather.
        temperature, flux, storage = 1 + 0j, inner_film + 0j, 1j * frequency * capacity
        if cells:
            width = WALL_THICKNESS / cells
            for _ in range(cells):
                flux += storage * width / 2 * temperature
                temperature += flux * width / conductivity
                flux += storage * width / 2 * temperature
        else:
            depth = np.sqrt(storage / conductivity) * WALL_THICKNESS
            length = WALL_THICKNESS * (np.sinh(depth) / depth if frequency else 1 + 0j)
            temperature = np.cosh(depth) + inner_film * length / conductivity
            flux = storage * length + inner_film * np.cosh(depth)
        drive = AIR_ABOVE_ROOM[k] + ABSORBED_SUN[k] / outer_film
        inner = drive / (temperature + flux / outer_film)
        for i, phase in enumerate(WALL_PHASES[k]):
            faces[0, i] += (inner * phase).real
            faces[1, i] += (inner * temperature * phase).real
    return faces.ravel()


def wall(level, p):
    """Surface temperatures every three hours, by lumped linear elements for each harmonic."""
    return _wall_surfaces(p, 2**level)


def wall_limit(p, effort):
    return _wall_surfaces(p, 0)


# A pulse of decaying solute through a soil column. Centimetres and hours.

COLUMN_LENGTH, PULSE_HOURS, COLUMN_HOURS = 30.0, 4, 24


@compiled
def column(level, p):
    """Hourly concentrations at the outlet, by finite volumes and Crank-Nicolson steps."""
    velocity, dispersivity, decay = p
    cells, steps = 8 * 2**level, 2**level
    width = COLUMN_LENGTH / cells
    downstream = velocity * (dispersivity / width + 0.5)
    upstream = velocity * (dispersivity / width - 0.5)
    volume = np.full(cells + 1, width)
    volume[0] = volume[-1] = width / 2
    pivot = volume * (2 * steps + decay) + downstream + upstream
    pivot[0] -= upstream
    pivot[-1] += velocity - downstream
    for i in range(1, cells + 1):
        pivot[i] -= downstream * upstream / pivot[i - 1]
    solute, halfway, outlet = np.zeros(cells + 1), np.empty(cells + 1), np.empty(COLUMN_HOURS)
    for hour in range(COLUMN_HOURS):
        for _ in range(steps):
            carried = velocity if hour < PULSE_HOURS else 0.0
            for i in range(cells + 1):
                halfway[i] = (2 * steps * volume[i] * solute[i] + carried) / pivot[i]
                carried = downstream * halfway[i]
            below = 0.0
            for i in range(cells, -1, -1):
                below = halfway[i] + upstream * below / pivot[i]
                solute[i] = 2 * below - solute[i]
        outlet[hour] = solute[-1]
    return outlet


@compiled
def column_limit(p, effort):
    """The Laplace transform's closed form, inverted by a Fourier series."""
    velocity, dispersivity, decay = p
    peclet, period = COLUMN_LENGTH / dispersivity, 2.0 * COLUMN_HOURS * effort
    outlet = np.zeros(COLUMN_HOURS)
    for k in range(96 * effort**2):
        s = (12 + 2j * np.pi * k) / period
        root = np.sqrt(1 + 4 * (s + decay) * dispersivity / velocity)
        echo = (1 - root) ** 2 * np.exp(-root * peclet)
        transfer = 4 * root * np.exp((1 - root) * peclet / 2) / ((1 + root) ** 2 - echo)
        hourly = np.exp(s)
        term = transfer * (1 - hourly**-PULSE_HOURS) / s * (2 if k else 1) / period
        for hour in range(COLUMN_HOURS):
            term *= hourly
            outlet[hour] += term.real
    return outlet


# A battery as a resistor and two RC pairs, under pulses of current. Milliohms, amperes, seconds.

CURRENTS = np.repeat([2.0, 0.0, -1.5, 0.0, 3.0, 0.0], [12, 14, 6, 8, 4, 16])
LOGGING_INTERVAL = 10.0


@compiled
def _voltage_drops(p, steps):
    """In millivolts. With no steps, the pairs relax exactly."""
    drops = p[0] * CURRENTS + p[5] * np.cumsum(CURRENTS) * LOGGING_INTERVAL / 3600
    for resistance, time in ((p[1], p[2]), (p[3], p[4])):
        elapsed, voltage = LOGGING_INTERVAL / time, 0.0
        kept = 1 / (1 + elapsed / steps) if steps else np.exp(-elapsed)
        for i, current in enumerate(CURRENTS):
            for _ in range(max(steps, 1)):
                voltage = kept * voltage + (1 - kept) * resistance * current
            drops[i] += voltage
    return drops


def battery(level, p):
    """The fall of the terminal voltage, by implicit Euler steps."""
    return _voltage_drops(p, 2**level)


def battery_limit(p, effort):
    return _voltage_drops(p, 0)


# A shuttlecock with quadratic drag, tracked on video. SI units.

GRAVITY = 9.81
FRAME_TIMES = 0.1 * np.arange(1, 21)


@compiled
def _flight_rates(t, state, p):
    _, _, forward, upward = state
    through_air = forward - p[4]
    drag = GRAVITY / p[3] ** 2 * np.sqrt(through_air**2 + upward**2)
    return forward, upward, -drag * through_air, -drag * upward - GRAVITY


@compiled
def _flight(p, steps, order):
    speed, angle, height = p[0], np.radians(p[1]), p[2]
    start = 0.0, height, speed * np.cos(angle), speed * np.sin(angle)
    return np.rint(1000 * _march(_flight_rates, start, p, FRAME_TIMES, steps, order)) / 1000


def shuttlecock(level, p):
    """Distances and heights by midpoint steps, as a program prints them: to the millimetre."""
    return _flight(p, 2**level, 2)


def shuttlecock_limit(p, effort):
    return _flight(p, 16 * effort, 4)


# The minimal model of an intravenous glucose tolerance test. Minutes, mg/dl and mU/l.

BASAL_GLUCOSE, BASAL_INSULIN = 90.0, 10.0
BLOOD_TIMES = np.array([2.0, 4, 6, 8, 10, 13, 16, 20, 25, 30, 36, 42, 50, 60, 70, 80, 90, 105, 120])


@compiled
def _glucose_rates(t, state, p):
    sugar, insulin, action, _ = state
    effectiveness, sensitivity, action_rate = p[2], p[3], p[4]
    clearance, secretion, threshold = p[5], p[6], p[7]
    return (
        effectiveness * (BASAL_GLUCOSE - sugar) - action * sugar,
        secretion * t * max(sugar - threshold, 0.0) - clearance * (insulin - BASAL_INSULIN),
        action_rate * (sensitivity * (insulin - BASAL_INSULIN) - action),
        0.0,
    )


@compiled
def _blood_samples(p, steps, order):
    return _march(_glucose_rates, (p[0], p[1], 0.0, 0.0), p, BLOOD_TIMES, steps, order)


def glucose(level, p):
    """Glucose and insulin in the blood, by midpoint steps."""
    return _blood_samples(p, 2**level, 2)


def glucose_limit(p, effort):
    return _blood_samples(p, 24 * effort, 4)


# The start-up of a chemostat with Monod kinetics. Hours and g/l.

DILUTION, FEED = 0.15, 5.0
BROTH_TIMES = 2.0 * np.arange(1, 19)


@compiled
def _chemostat_rates(t, state, p):
    biomass, substrate, _, _ = state
    growth = p[0] * substrate / (p[1] + substrate) * biomass
    return growth - (DILUTION + p[3]) * biomass, DILUTION * (FEED - substrate) - growth / p[2], 0, 0


@compiled
def _broth_samples(p, steps, order):
    return _march(_chemostat_rates, (p[4], FEED, 0.0, 0.0), p, BROTH_TIMES, steps, order)


def chemostat(level, p):
    """Biomass and substrate, by midpoint steps."""
    return _broth_samples(p, 2**level, 2)


def chemostat_limit(p, effort):
    return _broth_samples(p, 32 * effort, 4)


# A pumping test in a leaky aquifer. Metres and days.

PUMPING_RATE, WELL_RADIUS, PUMP_DEPTH = 800.0, 0.15, 6.75
PIEZOMETER_DISTANCE = 40.0
READING_TIMES = np.geomspace(0.004, 2, 16)


def _unit_gauss(nodes):
    points, weights = special.roots_legendre(nodes)
    return (points + 1) / 2, weights / 2


GAUSS_4, GAUSS_12 = _unit_gauss(4), _unit_gauss(12)
MIDPOINT = _unit_gauss(1)


@compiled
def _hantush(p, distance, start, end, panels, rule):
    """The drawdown gained between two times, by quadrature in log time."""
    transmissivity, storativity, resistance = p[0], p[1], p[2]
    arrival = distance**2 * storativity / (4 * transmissivity)
    start = max(start, arrival / 20)  # the integrand is 2e-9 there
    if start >= end:
        return 0.0
    width, total = np.log(end / start) / panels, 0.0
    for panel in range(panels):
        for k, point in enumerate(rule[0]):
            t = start * np.exp((panel + point) * width)
            total += rule[1][k] * np.exp(-arrival / t - t / (storativity * resistance))
    return PUMPING_RATE / (4 * np.pi * transmissivity) * width * total


@compiled
def _drawdowns(p, panels, rule):
    skin_loss = PUMPING_RATE * p[3] / (2 * np.pi * p[0])
    in_well = skin_loss + _hantush(p, WELL_RADIUS, 0.0, READING_TIMES[-1], 16 * panels, rule)
    if in_well > PUMP_DEPTH:  # the pump draws air, so the rate cannot be held
        return np.full(len(READING_TIMES), np.nan)
    gains, start = np.empty(len(READING_TIMES)), 0.0
    for i, end in enumerate(READING_TIMES):
        gains[i] = _hantush(p, PIEZOMETER_DISTANCE, start, end, panels * (1 if i else 4), rule)
        start = end
    return np.cumsum(gains)


def pumping(level, p):
    """Drawdowns in a piezometer, by the midpoint rule."""
    return _drawdowns(p, 2**level, MIDPOINT)


def pumping_limit(p, effort):
    return _drawdowns(p, effort, GAUSS_4)


# A planet's transit of a limb-darkened star, in photon counts. Hours and stellar radii.

EXPOSURE_TIMES = np.linspace(-2.2, 2.2, 45)
NOMINAL_COUNT = 2e6


@compiled
def _overlap(disc, planet, apart):
    """The area that two circles share."""
    if apart >= disc + planet:
        return 0.0
    if apart <= abs(disc - planet):
        return np.pi * min(disc, planet) ** 2
    along = (apart**2 + disc**2 - planet**2) / (2 * apart)
    chord = np.sqrt(max(disc**2 - along**2, 0.0))
    sectors = disc**2 * np.arctan2(chord, along) + planet**2 * np.arctan2(chord, apart - along)
    return sectors - apart * chord


@compiled
def _light_curve(p, panels, rule):
    """The star is a stack of uniform discs, one for each cosine of the viewing angle."""
    planet, impact, speed, middle, darkening, brightness = p
    counts = np.empty(len(EXPOSURE_TIMES))
    for i, time in enumerate(EXPOSURE_TIMES):
        apart = np.hypot(impact, speed * (time - middle))
        hidden = 0.0
        if apart < 1 + planet:
            outer = np.sqrt(1 - min(apart + planet, 1.0) ** 2)
            inner = np.sqrt(1 - (apart - planet) ** 2)
            hidden = (1 - darkening + darkening * outer) * _overlap(1.0, planet, apart)
            if apart < planet:  # the smallest discs are hidden whole
                hidden += darkening * np.pi * (2 / 3 - inner + inner**3 / 3)
            width = (inner - outer) / panels
            for panel in range(panels):
                for k, point in enumerate(rule[0]):
                    disc = np.sqrt(max(1 - (outer + (panel + point) * width) ** 2, 0.0))
                    hidden += darkening * width * rule[1][k] * _overlap(disc, planet, apart)
        counts[i] = NOMINAL_COUNT * brightness * (1 - hidden / (np.pi * (1 - darkening / 3)))
    return counts


def transit(level, p):
    """Expected counts, by the midpoint rule over the discs."""
    return _light_curve(p, 2**level, MIDPOINT)


def transit_limit(p, effort):
    return _light_curve(p, effort, GAUSS_12)


# Radial velocities of a star with a companion on an eccentric orbit. Days and m/s.

NIGHTS = np.round(2.5 * np.arange(1, 29) + np.sin(np.arange(1, 29) ** 2), 2)


@compiled
def _radial_velocity(p, anomaly):
    _, amplitude, eccentricity, periastron, _, systemic = p
    swing = np.cos(anomaly + periastron) + eccentricity * np.cos(periastron)
    return systemic + amplitude * swing


@compiled
def orbit(level, p):
    """The true anomaly by Heun steps, which halve and double to meet a tolerance."""
    period, eccentricity, anomaly = p[0], p[2], p[4]
    pace = 2 * np.pi / period / (1 - eccentricity**2) ** 1.5
    tolerance, longest = 0.05 * 4.0**-level, 4 * 2.0**-level
    anomalies, t, h = np.empty(len(NIGHTS)), 0.0, longest
    for i, night in enumerate(NIGHTS):
        while t < night:
            step = min(h, night - t)
            before = pace * (1 + eccentricity * np.cos(anomaly)) ** 2
            after = pace * (1 + eccentricity * np.cos(anomaly + step * before)) ** 2
            error = step * abs(after - before) / 2
            if error > tolerance:
                h = step / 2
                continue
            anomaly, t = anomaly + step * (before + after) / 2, t + step
            if error < tolerance / 4:
                h = min(2 * h, longest)
        anomalies[i] = anomaly
    return _radial_velocity(p, anomalies)


@compiled
def orbit_limit(p, effort):
    """Kepler's equation, by Newton's method."""
    period, eccentricity = p[0], p[2]
    stretch = np.sqrt((1 + eccentricity) / (1 - eccentricity))
    first = 2 * np.arctan(np.tan(p[4] / 2) / stretch)
    mean = first - eccentricity * np.sin(first) + 2 * np.pi * NIGHTS / period
    angle = mean + eccentricity * np.sin(mean)
    for _ in range(5 * effort):
        angle -= (angle - eccentricity * np.sin(angle) - mean) / (1 - eccentricity * np.cos(angle))
    return _radial_velocity(p, 2 * np.arctan(stretch * np.tan(angle / 2)))


# The reflectance of a coating on glass, whose index changes with depth. Nanometres.

WAVELENGTHS = np.linspace(480, 800, 28)
GLASS_INDEX = 1.52


@compiled
def _reflectance(p, slices, spread):
    """Each slice is sampled `spread` of its width to either side of its middle."""
    thickness, index, grading, dispersion, gain = p
    width, spectrum = thickness / slices, np.empty(len(WAVELENGTHS))
    for i, wavelength in enumerate(WAVELENGTHS):
        phase = 2 * np.pi * width / wavelength
        middle = index + dispersion * ((600 / wavelength) ** 2 - 1)
        field, slope = 1 + 0j, -1j * GLASS_INDEX
        for layer in range(slices):
            below = (middle + grading * ((layer + 0.5 - spread) / slices - 0.5)) ** 2
            above = (middle + grading * ((layer + 0.5 + spread) / slices - 0.5)) ** 2
            mean, skew = (below + above) / 2, spread / 2 * phase**2 * (above - below)
            turn = np.sqrt(phase**2 * mean - skew**2)
            cosine, sinc = np.cos(turn), np.sin(turn) / turn
            field, slope = (
                (cosine + sinc * skew) * field + sinc * phase * slope,
                (cosine - sinc * skew) * slope - sinc * phase * mean * field,
            )
        spectrum[i] = gain * abs((field - 1j * slope) / (field + 1j * slope)) ** 2
    return spectrum


def coating(level, p):
    """The spectrum of a stack of uniform slices."""
    return _reflectance(p, 2**level, 0.0)


def coating_limit(p, effort):
    """Magnus's method of order four."""
    return _reflectance(p, 32 * effort, np.sqrt(3) / 6)


SYSTEMS = {
    "wall": System(
        wall,
        wall_limit,
        inputs=(
            Prior("conductivity", "lognormal", 0.7, 0.5),
            Prior("capacity", "lognormal", 1.4e6, 0.3),
            Prior("outer_film", "uniform", 8, 40),
            Prior("inner_film", "uniform", 3, 12),
        ),
        truth=(0.85, 1.55e6, 19, 7.2),
        data_seed=101,
        coarsest=2,
        noise=0.15,
        noise_prior=Prior("noise", "lognormal", 0.2, 0.8),
    ),
    "column": System(
        column,
        column_limit,
        inputs=(
            Prior("velocity", "uniform", 1, 6),
            Prior("dispersivity", "log-uniform", 0.3, 5),
            Prior("decay", "lognormal", 0.02, 1),
        ),
        truth=(2.8, 1.4, 0.03),
        data_seed=102,
        coarsest=1,
        cost_rate=2,
        noise=0.01,
    ),
    "battery": System(
        battery,
        battery_limit,
        inputs=(
            Prior("series_resistance", "uniform", 5, 60),
            Prior("resistance_1", "log-uniform", 2, 60),
            Prior("time_1", "lognormal", 25, 1.1),
            Prior("resistance_2", "log-uniform", 2, 60),
            Prior("time_2", "lognormal", 60, 1.1),
            Prior("voltage_slope", "normal", 250, 60),
        ),
        truth=(24, 12, 16, 21, 110, 280),
        data_seed=103,
        coarsest=2,
        noise=0.5,
        noise_prior=Prior("noise", "log-uniform", 0.1, 5),
    ),
    "shuttlecock": System(
        shuttlecock,
        shuttlecock_limit,
        inputs=(
            Prior("speed", "uniform", 10, 45),
            Prior("angle", "uniform", 20, 70),
            Prior("height", "normal", 2.3, 0.3),
            Prior("terminal_speed", "lognormal", 7, 0.15),
            Prior("draught", "normal", 0, 0.5),
        ),
        truth=(28, 47, 2.5, 6.7, -0.3),
        data_seed=104,
        coarsest=2,
        likelihood="student",
        noise=0.02,
        noise_prior=Prior("noise", "lognormal", 0.03, 0.8),
    ),
    "glucose": System(
        glucose,
        glucose_limit,
        inputs=(
            Prior("first_glucose", "normal", 270, 35),
            Prior("first_insulin", "lognormal", 120, 0.6),
            Prior("effectiveness", "lognormal", 0.02, 0.5),
            Prior("sensitivity", "log-uniform", 5e-5, 2e-3),
            Prior("action_rate", "lognormal", 0.03, 0.7),
            Prior("clearance", "uniform", 0.05, 0.35),
            Prior("secretion", "lognormal", 0.003, 0.7),
            Prior("threshold", "uniform", 80, 170),
        ),
        truth=(285, 150, 0.024, 4.5e-4, 0.035, 0.18, 0.004, 118),
        data_seed=105,
        coarsest=1,
        likelihood="lognormal",
        noise=0.05,
        noise_prior=Prior("noise", "lognormal", 0.05, 0.6),
    ),
    "chemostat": System(
        chemostat,
        chemostat_limit,
        inputs=(
            Prior("top_growth", "uniform", 0.2, 0.8),
            Prior("half_saturation", "log-uniform", 0.1, 4),
            Prior("biomass_yield", "uniform", 0.2, 0.8),
            Prior("death_rate", "log-uniform", 0.001, 0.05),
            Prior("inoculum", "lognormal", 0.08, 0.7),
        ),
        truth=(0.45, 0.42, 0.5, 0.012, 0.06),
        data_seed=106,
        coarsest=2,
        noise=0.07,
        noise_prior=Prior("noise", "log-uniform", 0.01, 0.5),
    ),
    "pumping": System(
        pumping,
        pumping_limit,
        inputs=(
            Prior("transmissivity", "log-uniform", 30, 3000),
            Prior("storativity", "log-uniform", 1e-5, 1e-2),
            Prior("resistance", "lognormal", 800, 1.2),
            Prior("skin", "normal", 1, 0.3),
        ),
        truth=(170, 6e-4, 650, 0.9),
        data_seed=107,
        coarsest=0,
        noise=0.02,
        noise_prior=Prior("noise", "lognormal", 0.02, 0.7),
    ),
    "transit": System(
        transit,
        transit_limit,
        inputs=(
            Prior("radius", "uniform", 0.03, 0.2),
            Prior("impact", "uniform", 0, 1),
            Prior("speed", "log-uniform", 0.25, 1.5),
            Prior("middle", "normal", 0, 0.2),
            Prior("darkening", "uniform", 0, 1),
            Prior("brightness", "normal", 1, 0.005),
        ),
        truth=(0.115, 0.55, 0.6, 0.08, 0.6, 1.002),
        data_seed=108,
        coarsest=0,
        likelihood="poisson",
    ),
    "orbit": System(
        orbit,
        orbit_limit,
        inputs=(
            Prior("period", "lognormal", 30, 0.2),
            Prior("amplitude", "log-uniform", 5, 200),
            Prior("eccentricity", "uniform", 0, 0.7),
            Prior("periastron", "uniform", 0, 2 * np.pi),
            Prior("first_anomaly", "uniform", -np.pi, np.pi),
            Prior("systemic", "normal", 0, 20),
        ),
        truth=(27.3, 52, 0.38, 2.2, -1.1, 7),
        data_seed=109,
        coarsest=0,
        noise=3.0,
        noise_prior=Prior("noise", "lognormal", 3, 0.7),
    ),
    "coating": System(
        coating,
        coating_limit,
        inputs=(
            Prior("thickness", "uniform", 300, 900),
            Prior("index", "uniform", 1.8, 2.4),
            Prior("grading", "normal", 0, 0.15),
            Prior("dispersion", "uniform", 0, 0.2),
            Prior("gain", "normal", 1, 0.03),
        ),
        truth=(560, 2.08, -0.14, 0.07, 0.98),
        data_seed=110,
        coarsest=3,
        noise=0.004,
        noise_prior=Prior("noise", "log-uniform", 0.001, 0.03),
    ),
}
