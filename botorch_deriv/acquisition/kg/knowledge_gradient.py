"""The knowledge gradient of values and derivatives."""

from collections.abc import Sequence
from typing import Self

import torch
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_deriv.acquisition.base import Criterion, SearchPlan
from botorch_deriv.acquisition.kg.expected_gain import Variable, gain_cost, log_gain
from botorch_deriv.acquisition.kg.fantasy_means import Effort, FantasyMeans, search_cost
from botorch_deriv.acquisition.kg.guidance import levelled
from botorch_deriv.acquisition.kg.mean_maxima import MeanMaxima
from botorch_deriv.acquisition.kg.observed_partials import observed_partials, sites_at
from botorch_deriv.acquisition.moments import CachedMoments
from botorch_deriv.kernels.functionals import Sites
from botorch_deriv.models.inspection import single_posterior
from botorch_deriv.models.posterior.exact import ExactPosterior
from botorch_deriv.models.posterior.future_noise import future_noise
from botorch_deriv.numerics.checks import MAX_SEED, check_count
from botorch_deriv.numerics.chunks import concatenated, slices
from botorch_deriv.numerics.draws import balanced_normals, fresh_normals
from botorch_deriv.numerics.known_gradients import with_gradients
from botorch_deriv.numerics.tensors import join

MAX_OBSERVED, MAX_FANTASIES = 1024, 2**16
_EFFORT, _SEARCH_EFFORT = Effort(1, 2, steps=4), Effort(1, 1, steps=2)
_FEWEST_FANTASIES, _RANKING_FANTASIES = 64, 512
_FANTASIES_EACH, _FRESH_FANTASIES_EACH = 6, 3  # For each value and derivative in the batch.
# From this many observations a batch, fresh fantasies at each step search better than fixed ones.
_MANY_OBSERVATIONS = 24
_TOLERANCE = 1e-3  # Of a search's steps. The fantasies' own error is several percent.


class qDerivKG(Criterion):
    """The knowledge gradient of a batch's values and derivatives.

        d-KG(X) = E[max_x μ'(x)] − max_x μ(x)

    μ is the posterior mean, and μ' is that mean once the values and derivatives at the batch X are
    observed. This is equation 3.4 of Wu, Poloczek, Wilson and Frazier (2017). Both maxima are over
    the whole box, so X holds only the batch. It maps `b x q x d` batches to b values. They are in
    the outcome's units, and never negative. Give `optimize_acqf` its logarithm, `qLogDerivKG`.

    Args:
        model: A `DerivGP`, or a `SingleTaskGP` made of modules that `DerivGP` supports. It is read
            once, here, and later changes to it are not seen. For an ensemble, the criterion is the
            weighted mean of the members', which is the paper's integrated d-KG.
        bounds: The `2 x d` box from which the final answer will be chosen.
        observe: What is observed with each value: "gradient", "value" for nothing more, or a list
            of the partials' indices.
        num_fantasies: How many outcomes to average, from 2 to 65,536. None is six for each value
            and derivative that the batch yields, and at least 64.
        gradient_noise: The noise variance of a future partial, or one for each input, in the user's
            units. None is that of the observed partials or, with none, keeps the values'
            signal-to-noise ratio.
        seed: Fixes the fantasies, so that the criterion is deterministic.
        maximize: If False, the gain is the fall in the mean's minimum.
        X_pending: `m x d` points that are being evaluated, which join every batch. Together they
            may yield at most 1,024 values and derivatives.

    Example:
        >>> X, gain = suggest(qDerivKG(model, bounds), bounds, q=4)
    """

    _seed_offset = _least_fantasies = _least_partials = 0
    _turn: int | None = None  # The step of a stochastic ascent.
    _guides_search = False

    @torch.inference_mode(False)
    def __init__(
        self,
        model: Model,
        bounds: Tensor,
        *,
        observe: str | Sequence[int] = "gradient",
        num_fantasies: int | None = None,
        gradient_noise: float | Tensor | None = None,
        seed: int = 0,
        maximize: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        if num_fantasies is not None:
            check_count("num_fantasies", num_fantasies, least=2, most=MAX_FANTASIES)
        check_count("seed", seed, least=0, most=MAX_SEED)
        self._check_model(posterior := single_posterior(model))
        maxima = MeanMaxima.of(posterior, bounds, maximize)
        super().__init__(model, CachedMoments(maxima.posterior), maximize, X_pending)
        self._maxima = maxima
        self._partials = observed_partials(observe, maxima.bounds)
        if len(self._partials) < self._least_partials:
            raise ValueError("observe names no partial, so there is no direction. Use qDerivKG.")
        self._noise = future_noise(model, maxima.posterior, gradient_noise)
        self._num_fantasies, self._seed, self._effort = num_fantasies, int(seed), _EFFORT
        self._top = maxima.top()

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """The criterion for each of `... x q x d` batches."""
        log_value = self._log_gain(self._model_points(X))
        return self._reported(log_value.view(X.shape[:-2]))

    def _check_model(self, posterior: ExactPosterior) -> None:
        """Refuse a model that only some forms of the criterion can take."""

    def _model_points(self, X: Tensor) -> Tensor:
        """The batches followed by the pending points, as `b x q x d` in the model's units."""
        self._check_points(X)
        X = X if self.X_pending is None else join([X, self.X_pending], -2)
        return self._maxima.posterior.units.inputs(X).reshape(-1, *X.shape[-2:])

    def _log_gain(self, points: Tensor, along: Tensor | None = None) -> Tensor:
        """The log criterion of `b x q x d` points. It is differentiable once."""
        given: dict[Variable, Tensor | None] = {"points": points, "directions": along}
        inputs = {
            name: table
            for name, table in given.items()
            if table is not None and table.requires_grad and torch.is_grad_enabled()
        }
        value, *slopes = self._log_gain_and_slopes(points, along, tuple(inputs))
        logs = with_gradients(value, tuple(inputs.values()), slopes)
        return logs + self._maxima.posterior.units.y_scale[0, 0].log()

    def _log_gain_and_slopes(
        self, points: Tensor, along: Tensor | None, variables: tuple[Variable, ...]
    ) -> tuple[Tensor, ...]:
        """The log gain in the model's units, and its gradients.

        Args:
            points: `b x q x d`.
            along: `b x d` directions, each observed at all of a batch's points, or None for the
                criterion's partials.
            variables: Which of the two to differentiate in.
        """
        maxima, members = self._maxima, self._maxima.posterior.members
        is_guided = self._guides_search and "points" in variables
        guided = points.shape[-2] - self._num_pending if is_guided else 0

        def sites_of(part: slice) -> Sites:
            X = points[part]
            if along is None:
                return sites_at(X, self._partials)
            return Sites(X, 1, along[part, None, None, :].expand(-1, X.shape[-2], -1, -1))

        def of_part(part: slice) -> list[Tensor]:
            means = FantasyMeans.of(maxima, sites_of(part), self._noise)
            logs, *slopes = log_gain(means, draws, self._effort, variables, guided)
            value = members.log_mean(logs)
            if members:
                shares = (logs - value.unsqueeze(-1)).exp()[..., None, None]
                slopes = [members.mean(shares * each, 2) for each in slopes]
            if variables[-1:] == ("directions",):
                slopes[-1] = slopes[-1].sum(-2)
            if guided:
                slopes[0] = levelled(slopes[0], points[part], maxima, guided)
            return [value, *slopes]

        with torch.inference_mode():
            sites, (q, d) = sites_of(slice(1)), points.shape[-2:]
            m, (rows, pool) = q * (1 + sites.num_derivatives), maxima.pool_covariance.shape[-2:]
            draws, centres = self._draws(m, points), q + len(maxima.posterior.data.X)
            each = max(search_cost(maxima, sites, self._effort), gain_cost(maxima, sites))
            shared = (m + q * d) * (4 * (rows + m) + 2 * pool) + d * centres * (d + 6 * m)
            cost = members.count * (shared + len(draws) * each)
            parts = [of_part(part) for part in slices(len(points), cost, points)]
        return concatenated(parts)

    def _draws(self, m: int, like: Tensor) -> Tensor:
        """The fantasies' `F x m` standard normal draws."""
        each = _FANTASIES_EACH if self._turn is None else _FRESH_FANTASIES_EACH
        count = max(self._num_fantasies or max(_FEWEST_FANTASIES, each * m), self._least_fantasies)
        if self._turn is None:
            return balanced_normals(
                count, m, self._seed + self._seed_offset, like.dtype, like.device
            )
        return fresh_normals(count, m, self._seed, self._turn, like)

    @property
    def _incumbent(self) -> Tensor:
        return self._top

    def _num_observations(self, q: int) -> int:
        """How many values and derivatives q points yield, with the pending ones."""
        return (q + self._num_pending) * (1 + len(self._partials))

    def _check_batch_size(self, q: int) -> None:
        count = self._num_observations(q)
        if not 1 <= count <= MAX_OBSERVED:
            raise ValueError(
                f"q is {q}, with {self._num_pending} pending points, which yields {count:,} "
                f"values and derivatives. d-KG takes 1 to {MAX_OBSERVED:,}. Use smaller batches, "
                "observe fewer partials, or use qDirectionalKG."
            )

    def _search_plan(self, q: int) -> SearchPlan:
        is_large = self._num_observations(q) >= _MANY_OBSERVATIONS
        return SearchPlan(
            "shortlist",
            method="stochastic" if is_large else "lbfgs",
            tolerance=_TOLERANCE,
            is_exact=False,
        )

    def _for_search(self) -> Self:
        return self._copy(_log=True, _effort=_SEARCH_EFFORT, _guides_search=False)

    def _for_ranking(self) -> Self:
        return self._copy(_seed_offset=1, _least_fantasies=_RANKING_FANTASIES)

    def _for_ascent(self, step: int) -> Self:
        """A copy for one step of stochastic ascent, with fantasies of its own."""
        return self._for_search()._copy(_turn=step)


class qLogDerivKG(qDerivKG):
    """The logarithm of the knowledge gradient of a batch's values and derivatives.

        log d-KG(X) = log(E[max_x μ'(x)] − max_x μ(x))

    μ is the posterior mean, and μ' is that mean once the values and derivatives at the batch X are
    observed. This is equation 3.4 of Wu, Poloczek, Wilson and Frazier (2017). Both maxima are over
    the whole box, so X holds only the batch. It maps `b x q x d` batches to b values. Where no
    fantasy gains anything, an analytic lower bound keeps it finite and gives it a useful gradient.

    While X requires a gradient, it is made for searching: points that add little to their batch pay
    a penalty, and a negligible gradient reads 0. Without a gradient it is exact, and `qDerivKG`
    always is.

    Args:
        model: A `DerivGP`, or a `SingleTaskGP` made of modules that `DerivGP` supports. It is read
            once, here, and later changes to it are not seen. For an ensemble, the criterion is the
            weighted mean of the members', which is the paper's integrated d-KG.
        bounds: The `2 x d` box from which the final answer will be chosen.
        observe: What is observed with each value: "gradient", "value" for nothing more, or a list
            of the partials' indices.
        num_fantasies: How many outcomes to average, from 2 to 65,536. None is six for each value
            and derivative that the batch yields, and at least 64.
        gradient_noise: The noise variance of a future partial, or one for each input, in the user's
            units. None is that of the observed partials or, with none, keeps the values'
            signal-to-noise ratio.
        seed: Fixes the fantasies, so that the criterion is deterministic.
        maximize: If False, the gain is the fall in the mean's minimum.
        X_pending: `m x d` points that are being evaluated, which join every batch. Together they
            may yield at most 1,024 values and derivatives.

    Example:
        >>> X, log_gain = optimize_acqf(qLogDerivKG(model, bounds), bounds, 4, 4, 64)
    """

    _log = _guides_search = True
