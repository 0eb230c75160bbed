"""The expected loss of GPGO."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_deriv.acquisition.base import SearchPlan, SinglePoint, checked_level
from botorch_deriv.acquisition.candidates import candidate_points, shared_box
from botorch_deriv.acquisition.gpgo.confidence import confident_optimum, variance_limit
from botorch_deriv.acquisition.gpgo.fantasy_tree import FantasyTree
from botorch_deriv.acquisition.gpgo.lookahead import Lookahead
from botorch_deriv.acquisition.gpgo.rewards import BestConfidentMean, BestOutcome, Reward
from botorch_deriv.acquisition.moments import CachedMoments
from botorch_deriv.models.data.units import Units
from botorch_deriv.models.inspection import observed_points, single_posterior
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.models.posterior.future_noise import value_noise
from botorch_deriv.numerics.checks import check_bounds, check_count
from botorch_deriv.numerics.known_gradients import row_by_row

METHODS = ("outcome", "latent", "mean")
MAX_LOOKAHEAD, MAX_FANTASIES = 3, 256
_FANTASIES = {2: 24, 3: 12}
_EFFORT, _SEARCH_EFFORT = 10, 6
# A search looks ahead with only a few members, and stops at the quadrature's own error.
_SEARCH_MEMBERS, _SEARCH_TOLERANCE = 10, 1e-3
_ANSWERS, _UPPER_BOUND_STDS = 15, 3.0
_MAX_NUMBERS = 2**29  # Tensor elements for one point: 4 GB in float64.


@dataclass(frozen=True)
class _Problem:
    """What the criterion is computed from, for all of an ensemble's members or a few."""

    now: FantasyTree
    incumbent: Tensor
    reward: Reward
    lookahead: Lookahead | None


class ExpectedLoss(SinglePoint):
    """The expected loss of GPGO, signed so that larger is better.

    It is the expected best value after n more evaluations, the first at x and each later one chosen
    optimally. With η the incumbent, y the outcome at x, and G' the gain once y is known,

        value(x) = η + G_n(x),  G_1(x) = E[(y − η)⁺],  G_n(x) = G_1(x) + E[max_x' G'_{n−1}(x')].

    This is from sections 3.1 and 3.2 of Osborne, Garnett and Roberts (2009). With `maximize=False`
    it is minus the expected smallest value, which is the paper's loss. It maps `b x 1 x d` points
    to b values. `suggest` searches `log G_n`, and so finds the maximum however small the gain is.

    Args:
        model: A `DerivGP`, or a `SingleTaskGP` made of modules that `DerivGP` supports. It is read
            once, here, and later changes to it are not seen. An ensemble's members are averaged
            with its weights.
        bounds: The `2 x d` box for later evaluations and for the answer. Lookahead needs it.
        best_f: The incumbent η. None is the best observed value.
        lookahead: n, which is 1, 2 or 3. Each fantasy outcome is a value with no derivative, and
            reweights an ensemble's members.
        confidence: The paper's ε, for noisy data or to spare a last evaluation. Each member's η is
            then its best mean where its standard deviation is below ε. Without `bounds`, η is
            sought among the observed points.
        method: With `confidence`, how an evaluation gains. "outcome" counts its noisy outcome as
            the value (equation 13), and so can keep to one point if the noise is large. "latent"
            counts f there, as if it were seen exactly. "mean" is the rise in the best mean that is
            known to within ε (equations 11 and 12).
        num_fantasies: The number of fantasy outcomes for each evaluation, from 4 to 256. None is 24
            for two steps, and 12 for three.
        maximize: If False, seek the minimum.

    Example:
        >>> acquisition = ExpectedLoss(fit_quadrature(model), bounds, lookahead=2, maximize=False)
        >>> x, minus_loss = suggest(acquisition, bounds)
    """

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(
        self,
        model: Model,
        bounds: Tensor | None = None,
        *,
        best_f: float | Tensor | None = None,
        lookahead: int = 1,
        confidence: float | None = None,
        method: str = "outcome",
        num_fantasies: int | None = None,
        maximize: bool = True,
    ) -> None:
        check_count("lookahead", lookahead, most=MAX_LOOKAHEAD)
        if num_fantasies is not None:
            check_count("num_fantasies", num_fantasies, least=4, most=MAX_FANTASIES)
        if method not in METHODS:
            raise ValueError(f"method is {method!r}. Choose from {METHODS}.")
        if lookahead > 1 and bounds is None:
            raise ValueError(
                "bounds is None, but lookahead chooses later points in it. Pass the box."
            )
        if confidence is None and method == "mean":
            raise ValueError("method 'mean' needs confidence. Pass math.inf to trust every mean.")
        if confidence is not None and best_f is not None:
            raise ValueError("best_f and confidence each set the incumbent. Pass one of them.")
        posterior = single_posterior(model)
        if lookahead > 1:
            posterior.refuse_if_wide("lookahead")
        if bounds is not None:
            check_bounds(bounds, posterior.units.x_scale)
        super().__init__(model, CachedMoments(posterior), maximize, None)
        self._steps = int(lookahead)
        settings = bounds, best_f, confidence, method, num_fantasies
        self._problem = self._search_problem = self._set_up(posterior, *settings)
        if lookahead > 1 and (few := posterior.thinned(_SEARCH_MEMBERS)) is not posterior:
            self._search_problem = self._set_up(few, *settings)
        level = (self._problem.now.log_weights.exp() * self._problem.incumbent).sum()
        units = posterior.units
        self._level = (self._sign * units.y_offset + units.y_scale * level)[0, 0]
        if self._cost() > _MAX_NUMBERS:
            raise ValueError(
                f"lookahead={lookahead} on {posterior.members.count:,} members would hold "
                f"{self._cost():.1e} numbers for a point, and the limit is {_MAX_NUMBERS:.1e}. "
                "Lower lookahead or num_fantasies, or pass model.resampled(16)."
            )

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """The criterion at each of `... x 1 x d` points."""
        self._check_points(X)
        units = self._problem.now.posterior.units
        U = units.inputs(X).reshape(-1, X.shape[-1])
        logs = row_by_row(self._log_gain, self._cost(), U)
        return self._reported(logs.view(X.shape[:-2]) + units.y_scale[0, 0].log())

    def _log_gain(self, U: Tensor) -> Tensor:
        now, reward, lookahead = self._problem.now, self._problem.reward, self._problem.lookahead
        if lookahead is None:
            return reward.log_gain(now, now.forecast(U.unsqueeze(0)))
        return lookahead.log_gain(now, reward, U, self._steps)

    def _cost(self) -> int:
        """Roughly how many tensor elements are held to evaluate one point."""
        posterior, lookahead = self._problem.now.posterior, self._problem.lookahead
        lines = 0 if isinstance(self._problem.reward, BestOutcome) else 4 * (_ANSWERS + 4) ** 2
        each = posterior.members.count * (posterior.point_cost() + lines)
        return each if lookahead is None else lookahead.cost(self._steps, each, lines)

    def _set_up(
        self,
        posterior: ExactPosterior,
        bounds: Tensor | None,
        best_f: float | Tensor | None,
        confidence: float | None,
        method: str,
        num_fantasies: int | None,
    ) -> _Problem:
        weights, noise = posterior.members.weights, value_noise(self.model, posterior).view(-1, 1)
        log_weights = noise.new_zeros(1, 1) if weights is None else weights.log().unsqueeze(-1)
        noise = torch.zeros_like(noise) if confidence is None or method == "latent" else noise
        now = FantasyTree(posterior, self._sign, noise, log_weights)
        reward: Reward
        if confidence is None:
            reward = BestOutcome(incumbent := self._best_observed(posterior.units, best_f))
        else:
            incumbent, by_mean = self._best_confident(now, bounds, confidence)
            reward = by_mean if method == "mean" else BestOutcome(incumbent)
        if bounds is None or self._steps == 1:
            return _Problem(now, incumbent, reward, None)
        outcomes, where = num_fantasies or _FANTASIES[self._steps], shared_box(posterior, bounds)
        lookahead = Lookahead.of(now, reward, *where, outcomes, _EFFORT)
        return _Problem(now, incumbent, reward, lookahead)

    def _best_observed(self, units: Units, best_f: float | Tensor | None) -> Tensor:
        if best_f is None:
            values = self.model.train_targets.detach().flatten()
        else:
            values = units.values(checked_level(best_f, units.x_scale))
            if values.numel() > 1:
                raise ValueError(f"best_f holds {values.numel()} numbers. Give one.")
        if values.isnan().all():
            raise ValueError("best_f is None, but the model has observed no value. Give a number.")
        return (self._sign * values[~values.isnan()]).max().view(1, 1)

    def _best_confident(
        self, now: FantasyTree, bounds: Tensor | None, confidence: float
    ) -> tuple[Tensor, Reward]:
        """Each member's η, and a reward over its point and the data with the best upper bounds."""
        posterior, limit = now.posterior, variance_limit(now.posterior, confidence)
        box, lengths = (None, None) if bounds is None else shared_box(posterior, bounds)
        data = posterior.units.inputs(observed_points(self.model))
        seen = now.forecast((data if box is None else data.clamp(*box)).unsqueeze(0))
        # If no point meets a member's limit, raise it to admit those with the least variance.
        least = seen.variance.amin(-1, keepdim=True)
        limit = torch.where(least < limit, limit, 1.01 * least)
        data = seen.points[0]
        if box is None or lengths is None:
            best = data[seen.mean.where(seen.variance < limit, -torch.inf).argmax(-1, True)]
        else:
            candidates = torch.cat([data, candidate_points(posterior, box)])
            best = confident_optimum(posterior.marginals, now.sign, candidates, limit, box, lengths)
        upper_bound = seen.mean + _UPPER_BOUND_STDS * seen.variance.relu().sqrt()
        promising = data[upper_bound.topk(min(_ANSWERS, len(data))).indices]
        answers = now.forecast(torch.cat([best, promising], -2))
        # The incumbent must stay below the limit, despite rounding.
        limit = limit.maximum(answers.variance[..., :1] * (1 + 1e-6))
        return answers.mean[..., :1], BestConfidentMean((answers,), limit)

    def _reported(self, log_value: Tensor) -> Tensor:
        return log_value if self._log else self._level + log_value.exp()

    def _search_plan(self, q: int) -> SearchPlan:
        if self._problem.lookahead is None:
            return SearchPlan("maxima")
        return SearchPlan("maxima", tolerance=_SEARCH_TOLERANCE, is_exact=False)

    def _for_search(self) -> Self:
        problem = self._search_problem
        if problem.lookahead is not None:
            problem = replace(problem, lookahead=replace(problem.lookahead, effort=_SEARCH_EFFORT))
        return self._copy(_log=True, _problem=problem)

    def _for_screening(self) -> Self:
        if self._problem.lookahead is None:
            return self
        return self._copy(_log=True, _problem=replace(self._problem, lookahead=None))
