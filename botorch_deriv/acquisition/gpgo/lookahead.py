"""The expected gain of a few evaluations, each chosen best in the light of those before it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_deriv.acquisition.candidates import candidate_points
from botorch_deriv.acquisition.gpgo.fantasy_tree import FantasyTree, Forecast
from botorch_deriv.acquisition.gpgo.rewards import Reward
from botorch_deriv.numerics.chunks import slices
from botorch_deriv.numerics.draws import shifted_sobol
from botorch_deriv.numerics.optimizers.lbfgs import fixed_lbfgs
from botorch_deriv.numerics.tensors import best_points, join, map_tensors

_LOCAL_STARTS, _SPREAD, _NEIGHBOURS, _POOL_STEPS = 48, 80, 12, 10
_BESIDE = 0.1  # Lengthscales from an observation to the start next to it.


@dataclass(frozen=True)
class Lookahead:
    """The recursion `G_n(x) = G_1(x) + E[max G_{n−1} | outcome at x]`, in the model's units.

    Attributes:
        pool: The present forecast at points where a later evaluation could be best.
        offsets: The displacements from a fantasy evaluation to the starts around it.
        outcomes: The number of fantasy outcomes for each evaluation.
        effort: The L-BFGS steps that place the last evaluation. An earlier one gets half as many.
    """

    box: Tensor
    lengths: Tensor
    pool: Forecast
    offsets: Tensor
    outcomes: int
    effort: int

    @staticmethod
    @torch.no_grad()
    def of(
        now: FantasyTree, reward: Reward, box: Tensor, lengths: Tensor, outcomes: int, effort: int
    ) -> "Lookahead":
        """Pool the local maxima of the one-step gain, and good points all over the box."""

        def gain(U: Tensor) -> Tensor:
            cost = now.posterior.members.count * len(now.posterior.observed) * 8 * len(lengths)
            parts = (U[None, part] for part in slices(len(U), cost, U))
            return torch.cat([reward.log_gain(now, now.forecast(part)) for part in parts])

        points, n = candidate_points(now.posterior, box), len(now.posterior.data.X)
        nudges = 2 * shifted_sobol(n + _NEIGHBOURS, len(lengths), 0, box) - 1
        beside, spread = (points[:n] + _BESIDE * lengths * nudges[:n]).clamp(*box), points[n:]
        beside, spread = (U[gain(U).argsort(descending=True)] for U in (beside, spread))
        starts = torch.cat([beside[: _LOCAL_STARTS // 3], spread])[:_LOCAL_STARTS]
        peaks, _ = fixed_lbfgs(gain, starts, box, lengths, _POOL_STEPS)
        # An outcome can favour any region, so the rest come from all through the ranking.
        ranks = torch.linspace(0, 1, _SPREAD, device=box.device).square() * (len(spread) // 2)
        pool = now.forecast(torch.cat([peaks, spread[ranks.long()]]).unsqueeze(0))
        radii = torch.logspace(-1.5, 0, _NEIGHBOURS // 2, dtype=box.dtype, device=box.device)
        half = radii.unsqueeze(-1) * torch.nn.functional.normalize(nudges[n : n + len(radii)])
        return Lookahead(box, lengths, pool, lengths * torch.cat([half, -half]), outcomes, effort)

    def log_gain(self, tree: FantasyTree, reward: Reward, U: Tensor, steps: int) -> Tensor:
        """`log G_steps` at each of `... x P x d` points.

        Later points are held fixed, which by the envelope theorem gives the true gradient.
        """
        if steps == 1:
            return reward.log_gain(tree, tree.forecast(U.unsqueeze(-3)))
        point = tree.forecast(U.movedim(-2, 0)[..., None, None, :])
        later, log_probs = tree.after(point, self.outcomes)
        later_reward = reward.after(later)
        best = self._best_points(later, later_reward, steps - 1)
        rest = (log_probs + self.log_gain(later, later_reward, best, steps - 1)).logsumexp(0)
        return reward.log_gain(tree, point).logaddexp(rest).squeeze(-1).movedim(0, -1)

    def cost(self, steps: int, new: int, pooled: int) -> int:
        """Roughly how many tensor elements are held to look `steps` ahead from one point.

        `new` is the count for a forecast at a new point, and `pooled` is the reward's, for each
        member and point of the pool.
        """
        last = 2 * new + (8 + pooled) * self.pool.mean.numel()
        return self.outcomes * (2 * self.outcomes) ** (steps - 2) * last

    @torch.no_grad()
    def _best_points(self, tree: FantasyTree, reward: Reward, steps: int) -> Tensor:
        """The best `... x 1 x d` next points, searched from the pool and beside the last point."""
        varying = tree.evaluations, tree.log_weights, reward
        evaluations, log_weights, reward = map_tensors(Tensor.detach, varying)
        tree = replace(tree, evaluations=evaluations, log_weights=log_weights)
        around = tree.forecast((evaluations[-1].before.points + self.offsets).clamp(*self.box))
        starts = [
            best_points(each.points.squeeze(-3), reward.log_gain(tree, each))
            for each in (tree.revised(self.pool), around)
        ]

        def gain(U: Tensor) -> Tensor:
            return self.log_gain(tree, reward, U, steps)

        effort = self.effort // steps
        return best_points(*fixed_lbfgs(gain, join(starts, -2), self.box, self.lengths, effort))
