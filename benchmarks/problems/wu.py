"""The six noisy functions of Wu, Poloczek, Wilson and Frazier (2017), section 4.1."""

from dataclasses import dataclass, replace

import numpy as np
from botorch.test_functions import Ackley, Branin, Cosine8, Hartmann, Levy, Rosenbrock

from benchmarks.problems.problem import Problem

NOISE = 0.5


@dataclass(frozen=True)
class NoisyProblem:
    """A function, the partials that come with its values, and the batch size."""

    exact: Problem
    partials: tuple[int, ...]
    q: int

    def observe(self, x: np.ndarray, random: np.random.Generator) -> tuple[float, np.ndarray]:
        """A value and a gradient, which is NaN where it is not observed."""
        (value, gradient), noise = self.exact.with_gradient(x), random.normal(0, NOISE, 1 + len(x))
        is_seen = np.isin(np.arange(len(x)), self.partials)
        return value + noise[0], np.where(is_seen, gradient + noise[1:], np.nan)


_BRANIN = replace(Problem.of(Branin()), bounds=np.array([[-5.0, 15.0], [0.0, 15.0]]))
_COSINE = replace(Problem.of(Cosine8()), formula=lambda X: -Cosine8()._evaluate_true(X))

PROBLEMS = {
    "Branin": NoisyProblem(_BRANIN, (0, 1), 4),
    "Ackley": NoisyProblem(Problem.of(Ackley(5), 2), (0, 1, 2, 3, 4), 4),
    "Hartmann": NoisyProblem(Problem.of(Hartmann(6)), (0, 1, 2, 3, 4, 5), 8),
    "Rosenbrock": NoisyProblem(Problem.of(Rosenbrock(3), 2), (2,), 4),
    "Levy": NoisyProblem(Problem.of(Levy(4)), (3,), 8),
    "Cosine": NoisyProblem(_COSINE, (0, 1), 8),
}
