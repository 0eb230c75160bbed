"""The expected improvement of Gaussian candidates on the best of many rivals, without a gradient.

It is the sum of what each candidate adds to the rivals and to the later candidates. That is the
least of its margins G_l over them, which varies much from draw to draw, so it is integrated out:

    E[(min_l G_l)⁺] = ∫ P(every G_l > s) ds,        over s > 0.

What is left is a probability, and minimax tilting makes the weights of its draws nearly equal. A
small rule is then enough for most terms, and their spread shows which need the full one.

Marmin et al. (2016) take one integral for each pair of a candidate and a rival, where this takes
one for each candidate. A difference of two expected maxima would lose its digits to cancellation.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_deriv.numerics.chunks import concatenated, slices
from botorch_deriv.numerics.device import takes_shortcuts
from botorch_deriv.numerics.improvement.qei_estimators import resolved_root
from botorch_deriv.numerics.improvement.univariate import log_improvement_and_slopes
from botorch_deriv.numerics.mvn.argmax_constraints import argmax_constraints
from botorch_deriv.numerics.mvn.lattice import lattice_rule
from botorch_deriv.numerics.mvn.orthant import Triangular, triangularise
from botorch_deriv.numerics.mvn.truncated import about, below, draw, log_tilt_weights, rough_tilts

# The small rule has about this many coordinates in all, and a size between the other two numbers.
_SMALL_RULE, _FEWEST, _MOST = 8192, 256, 1024
_FULL_RULE = 4096
# A lattice's error over that of as many random draws: as a rule, and if a constraint is a step. It
# is one if the earlier variables move its limit by so many of its own standard deviations.
_SMOOTH_RATIO, _STEP_RATIO, _STEP = 0.1, 0.3, 10.0
# As shares of the value: an error that never needs the full rule, and one that always does.
_NEGLIGIBLE, _TOO_LARGE = 4e-4, 7e-3


@torch.inference_mode()
def log_added_improvement(
    mean: Tensor, covariance: Tensor, rivals: int, count: int, allowed: Tensor
) -> Tensor:
    """`log E[(max of some candidates − max of 0 and all the other variables)⁺]`.

    Args:
        mean: `... x m`: the rivals, then the `count` candidates, and then any more rivals.
        covariance: `... x m x m`, which broadcasts to the mean's batch shape.
        rivals: How many variables come before the candidates.
        count: The number of candidates.
        allowed: An absolute error with which a term may keep to the small rule.
    """
    batch, m = mean.shape[:-1], mean.shape[-1]
    means, matrices = mean.reshape(-1, m), covariance.expand(*batch, m, m).reshape(-1, m, m)
    small = min(_MOST, max(_FEWEST, _SMALL_RULE >> (m - 1).bit_length()))
    full = min(8 * small, _FULL_RULE)

    def evaluate(part: slice) -> Tensor:
        terms = _Terms.of(means[part], matrices[part], rivals, count)
        logs, errors = (each.view(count, -1) for each in terms.integrate(small))
        value = logs.logsumexp(0)
        limit = (allowed.log() - value).clamp(math.log(_NEGLIGIBLE), math.log(_TOO_LARGE))
        is_rough, logs = ~(errors - value <= limit).flatten(), logs.flatten()
        if not takes_shortcuts(logs):
            logs = terms.integrate(full)[0].where(is_rough, logs)
        elif is_rough.any():
            logs[is_rough] = terms.part(is_rough).integrate(full)[0]
        return logs.view(count, -1).logsumexp(0)

    return torch.cat([*map(evaluate, slices(len(means), 24 * count * m * m, mean))]).view(batch)


@dataclass(frozen=True)
class _Terms:
    """T orthant problems, each led by the margin whose own expected improvement is least.

    Attributes:
        rates: `m x T`: how far each limit falls for a unit of s.
        tilts: `m x T` means, from which the problems' variables are measured.
        decay: T slopes of the log probability of all but the first constraint, in −s.
        bound: The logarithm of that least expected improvement.
    """

    problem: Triangular
    rates: Tensor
    tilts: Tensor
    decay: Tensor
    bound: Tensor

    @staticmethod
    def of(mean: Tensor, covariance: Tensor, rivals: int, count: int) -> "_Terms":
        root = resolved_root(mean, covariance).permute(1, 2, 0)
        rows, upper = (each[..., :count, :] for each in argmax_constraints(mean.T, root, rivals))
        # A candidate need not beat the earlier ones, whose constraints follow those of the rivals.
        place = torch.arange(len(root), device=root.device).unsqueeze(-1) - rivals
        is_absent = (place > 0) & (place <= torch.arange(count, device=root.device))
        is_absent = is_absent.unsqueeze(-1).expand_as(upper).flatten(1)
        rows = rows.flatten(2).masked_fill(is_absent.unsqueeze(1), 0)
        upper = upper.flatten(1).masked_fill(is_absent, torch.finfo(mean.dtype).max ** 0.2)
        bound, lead = log_improvement_and_slopes(upper, rows.square().sum(1), False)[0].min(0)
        problem = triangularise(rows, upper, lead)
        rates = problem.stds.reciprocal().masked_fill(is_absent.gather(0, problem.order), 0)
        tilts, slopes = rough_tilts(problem)
        return _Terms(about(problem, tilts), rates, tilts, (slopes * rates)[1:].sum(0), bound)

    def part(self, index: slice | Tensor) -> "_Terms":
        tables = self.rates, self.tilts, self.decay, self.bound
        return _Terms(self.problem.part(index), *(table[..., index] for table in tables))

    def integrate(self, num_points: int) -> tuple[Tensor, Tensor]:
        """The logarithms of the T terms, and of their estimated errors."""
        (m, count), like = self.rates.shape, self.rates
        points, weights = lattice_rule(m + 1, num_points, like.dtype, like.device)

        def summary(part: slice) -> tuple[Tensor, Tensor]:
            logs = self.part(part)._log_integrand(points) + weights.log()
            total, spread = logs.logsumexp(-1), (logs.softmax(-1) - weights).norm(dim=-1)
            return total.minimum(self.bound[part]), total + spread.log()

        logs, errors = concatenated(map(summary, slices(count, 6 * (m + 2) * num_points, like)))
        reach = self.problem.columns.square().sum(0).amax(0)
        ratios = torch.full_like(reach, _SMOOTH_RATIO).masked_fill(reach > _STEP**2, _STEP_RATIO)
        return logs, errors + ratios.log()

    def _log_integrand(self, points: Tensor) -> Tensor:
        """Draw the first margin, then s below it, and then the other margins above s."""
        limits, columns = self.problem.limits.T, self.problem.columns
        y, slack, logs = below(limits[:, :1], points[0])
        # The density of s falls as the probability does at first, which later falls faster.
        margin = slack / self.rates[0, :, None]
        fall = (0.9 * self.decay[:, None] * margin).clamp_min(torch.finfo(y.dtype).eps)
        mass = -(-fall).expm1()
        drop = -(-mass * points[1]).log1p()
        logs = logs + drop + (0.5 * margin * mass / fall).log()
        if len(points) == 2:  # With no other margin there is no tilt.
            return logs
        pulls = torch.stack([columns[0, 1:], self.rates[1:]], -1).transpose(0, 1)
        drawn = torch.stack([y, margin * drop / fall], 1)
        later = limits[:, 1:, None].baddbmm(pulls, drawn, alpha=-1)
        draws = draw(later, columns[1:, 1:], points[2:], logs)
        return draws.log_weights + log_tilt_weights([y, *draws.y], self.tilts)
