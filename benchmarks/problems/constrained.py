"""Problems with constraints, on the unit cube, with exact gradients and Jacobians.

Each formula takes `d x b` columns. It returns the value and then the margins, which must be at
least 0, or exactly 0 for the first `equalities` of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import NonlinearConstraint

from benchmarks.problems.applied import designs
from benchmarks.problems.applied.task import Task, by_autograd, by_complex_step
from botorch_deriv.tuning.problem.limits import TOLERANCE

Formula = Callable[[np.ndarray], Sequence[np.ndarray]]


@dataclass(frozen=True)
class ConstrainedTask(Task):
    """A task with margins, which take a point in the user's units.

    Attributes:
        optimum: The lowest feasible value, or NaN if it is not known.
        is_known: Whether the constraints are cheap, and may be called freely.
    """

    formula: Formula
    optimum: float
    equalities: int = 0
    is_known: bool = False

    @property
    def budget(self) -> int:
        return 60 if self.d <= 10 else 100

    def margins(self, u: np.ndarray) -> np.ndarray:
        low, high = self.bounds.T
        return np.array(self.formula((low + u * (high - low))[:, None]))[:, 0]

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        """`m x d`, by complex steps."""
        low, high = self.bounds.T
        columns = (low + u * (high - low))[:, None] + 1e-30j * np.diag(high - low)
        return np.array(self.formula(columns)).imag / 1e-30

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(len(self.margins(np.full(self.d, 0.5)))) < self.equalities

    def violation(self, u: np.ndarray) -> float:
        margins = self.margins(u)
        return float(max(0, *-margins, *margins[: self.equalities]))

    def constraint(self, has_jacobian: bool = True) -> NonlinearConstraint:
        upper, jac = np.where(self.is_equality, 0, np.inf), self.jacobian
        return NonlinearConstraint(
            self.margins, 0, upper, jac if has_jacobian else "2-point", keep_feasible=self.is_known
        )

    def best_feasible(self, U: np.ndarray) -> np.ndarray:
        """The lowest feasible value after each of these evaluations. It starts as infinity."""
        values = [self(u)[0] if self.violation(u) <= TOLERANCE else np.inf for u in U]
        return np.fmin.accumulate(values)


def gramacy(x: np.ndarray) -> list[np.ndarray]:
    """Gramacy et al. (2016): a plane, with three local minima on a wavy boundary."""
    a, b = x
    return [a + b, 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b)) + a + 2 * b - 1.5, 1.5 - a**2 - b**2]


def gardner(x: np.ndarray) -> list[np.ndarray]:
    """Gardner et al. (2014): two islands, which fill under 2% of the box."""
    return [np.sin(x[0]) + x[1], -0.95 - np.sin(x[0]) * np.sin(x[1])]


def g08(x: np.ndarray) -> list[np.ndarray]:
    """Several minima in a region that is 1% of the box. The box stops short of the pole at 0."""
    a, b = x
    value = -(np.sin(2 * np.pi * a) ** 3) * np.sin(2 * np.pi * b) / (a**3 * (a + b))
    return [value, b - a**2 - 1, a - 1 - (b - 4) ** 2]


def g24(x: np.ndarray) -> list[np.ndarray]:
    """Two regions that touch at one point."""
    a, b = x
    return [-a - b, 2 * a**2 * (a - 2) ** 2 + 2 - b, 4 * (a - 1) ** 2 * (a - 3) ** 2 - b]


def spring(x: np.ndarray) -> list[np.ndarray]:
    """A coil spring's weight, with limits on deflection, shear, surge frequency and diameter."""
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    return [
        (turns + 2) * coil * wire**2,
        coil**3 * turns / (71785 * wire**4) - 1,
        1 - shear,
        140.45 * wire / (coil**2 * turns) - 1,
        1 - (wire + coil) / 1.5,
    ]


def welded_beam(x: np.ndarray) -> list[np.ndarray]:
    """A welded cantilever's cost, with limits on shear, bending, deflection and buckling."""
    weld, length, height, width = x
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    radius = np.sqrt(length**2 + (weld + height) ** 2) / 2
    inertia = 2 * np.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = (
        load / (np.sqrt(2) * weld * length),
        load * (span + length / 2) * radius / inertia,
    )
    shear = np.sqrt(direct**2 + direct * twist * length / radius + twist**2)
    taper = 1 - height / (2 * span) * np.sqrt(young / (4 * rigidity))
    return [
        1.10471 * weld**2 * length + 0.04811 * height * width * (span + length),
        1 - shear / 13600,
        1 - 6 * load * span / (width * height**2) / 30000,
        width - weld,
        1 - 4 * load * span**3 / (young * height**3 * width) / 0.25,
        4.013 * young * height * width**3 / (6 * span**2) * taper / load - 1,
    ]


def pressure_vessel(x: np.ndarray) -> list[np.ndarray]:
    """A tank's cost, for a given volume, with walls of any thickness that hold the pressure."""
    shell, head, radius, length = x
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return [
        cost + shell**2 * (3.1661 * length + 19.84 * radius),
        shell - 0.0193 * radius,
        head - 0.00954 * radius,
        np.pi * radius**2 * (length + 4 / 3 * radius) / 1296000 - 1,
    ]


def hs71(x: np.ndarray) -> list[np.ndarray]:
    """Problem 71 of Hock and Schittkowski (1981), which has an equality."""
    return [x[0] * x[3] * x[:3].sum(0) + x[2], (x**2).sum(0) - 40, x.prod(0) - 25]


def stepped_beam(x: np.ndarray) -> list[np.ndarray]:
    """Svanberg (1987): a cantilever of five hollow sections, as light as its stiffness allows."""
    return [0.0624 * x.sum(0), 1 - np.array([61, 37, 19, 7, 1]) @ x**-3]


def speed_reducer(x: np.ndarray) -> list[np.ndarray]:
    """Golinski's gearbox, with a real number of teeth."""
    face, module, teeth, first, second, thin, thick = x
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    shafts = 7.4777 * (thin**3 + thick**3) + 0.7854 * (first * thin**2 + second * thick**2)
    pitch = module * teeth
    return [
        gears - 1.508 * face * (thin**2 + thick**2) + shafts,
        1 - 27 / (face * module * pitch),
        1 - 397.5 / (face * pitch**2),
        1 - 1.93 * first**3 / (pitch * thin**4),
        1 - 1.93 * second**3 / (pitch * thick**4),
        1 - np.sqrt((745 * first / pitch) ** 2 + 16.9e6) / (110 * thin**3),
        1 - np.sqrt((745 * second / pitch) ** 2 + 157.5e6) / (85 * thick**3),
        1 - pitch / 40,
        1 - 5 * module / face,
        1 - face / (12 * module),
        1 - (1.5 * thin + 1.9) / first,
        1 - (1.1 * thick + 1.9) / second,
    ]


def g07(x: np.ndarray) -> list[np.ndarray]:
    """A convex problem whose feasible region is a few millionths of the box."""
    a, b, c, d, e, f, g, h, i, j = x
    weights, centres = np.array([1, 4, 1, 2, 5, 7, 2, 1]), np.array([10, 5, 3, 1, 0, 11, 10, 7])
    return [
        a**2 + b**2 + a * b - 14 * a - 16 * b + weights @ (x[2:] - centres[:, None]) ** 2 + 45,
        105 - 4 * a - 5 * b + 3 * g - 9 * h,
        -10 * a + 8 * b + 17 * g - 2 * h,
        12 + 8 * a - 2 * b - 5 * i + 2 * j,
        120 - 3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d,
        40 - 5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d,
        -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
        30 - 0.5 * (a - 8) ** 2 - 2 * (b - 4) ** 2 - 3 * e**2 + f,
        3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
    ]


# In inches. The last two joints are fixed to the wall.
_JOINTS = 360.0 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
_BARS = np.eye(6)[[2, 0, 3, 1, 2, 0, 3, 2, 1, 0]] - np.eye(6)[[4, 2, 5, 3, 3, 1, 4, 5, 2, 3]]
_LENGTHS = np.linalg.norm(_BARS @ _JOINTS, axis=-1)
_STRAINS = (_BARS[:, :4, None] * (_BARS @ _JOINTS)[:, None]).reshape(10, 8) / _LENGTHS[:, None] ** 2
_KIPS = np.array([0, 0, 0, -100.0, 0, 0, 0, -100])


def ten_bar_truss(areas: np.ndarray) -> list[np.ndarray]:
    """A truss's weight in pounds, with at most 25 ksi in each bar."""
    stiffness = np.einsum("kb,ki,kj->bij", areas * _LENGTHS[:, None], _STRAINS, _STRAINS)
    stresses = _STRAINS @ np.linalg.solve(stiffness, _KIPS).T
    return [0.1 * _LENGTHS @ areas, *(1 - (stresses / 25) ** 2)]


_PAIRS = np.triu_indices(16, 1)


def _site(x: np.ndarray) -> np.ndarray:
    """IEA Wind Task 37's 16 turbines stand within 1,300 m of the centre, and 260 m apart."""
    east, north = x[::2], x[1::2]
    gaps = sum((each[_PAIRS[0]] - each[_PAIRS[1]]) ** 2 for each in (east, north))
    return np.vstack([1 - (east**2 + north**2) / 1300**2, gaps / 260**2 - 1])


def _task(
    formula: Formula, bounds: Sequence[tuple[float, float]], optimum: float, equalities: int = 0
) -> ConstrainedTask:
    loss = by_complex_step(lambda x: formula(x)[0])
    return ConstrainedTask(
        loss, np.array(bounds, float), lambda x: formula(x)[1:], optimum, equalities
    )


_GEARBOX = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
TASKS = {
    "Gramacy": _task(gramacy, [(0, 1)] * 2, 0.5997881),
    "Gardner": _task(gardner, [(0, 6)] * 2, 0.2532359),
    "G08": _task(g08, [(0.5, 10)] * 2, -0.09582504),
    "G24": _task(g24, [(0, 3), (0, 4)], -5.508013),
    "Spring": _task(spring, [(0.05, 0.2), (0.25, 1.3), (2, 15)], 0.01266523),
    "Welded beam": _task(welded_beam, [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852),
    "Pressure vessel": _task(pressure_vessel, [(0.0625, 6.1875)] * 2 + [(10, 200)] * 2, 5885.333),
    "HS71": _task(hs71, [(1, 5)] * 4, 17.01402, equalities=1),
    "Stepped beam": _task(stepped_beam, [(1, 10)] * 5, 1.339956),
    "Speed reducer": _task(speed_reducer, _GEARBOX, 2994.471),
    "G07": _task(g07, [(-10, 10)] * 10, 24.30621),
    "Ten-bar truss": _task(ten_bar_truss, [(0.1, 20)] * 10, 1593.181),
    "Wind farm": ConstrainedTask(
        by_autograd(designs.wind_farm),
        np.array([(-1300.0, 1300.0)] * 32),
        _site,
        np.nan,
        is_known=True,
    ),
}
# The default rule's constants may be chosen on these, and the others are not looked at for that.
TUNED_ON = ("Gramacy", "G08", "Welded beam", "HS71", "Speed reducer", "Ten-bar truss")
