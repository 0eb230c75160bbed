"""The point that a surrogate expects to be best."""

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_deriv.optim.recommend import recommend
from botorch_deriv.tuning.arrays import Array
from botorch_deriv.tuning.data.history import History
from botorch_deriv.tuning.proposers.criteria.qei import QEIRule
from botorch_deriv.tuning.search.best_points import Search
from botorch_deriv.tuning.surrogate.predictions import moments_at
from botorch_deriv.tuning.surrogate.surrogate import Surrogate


def predicted_best(history: History, surrogate: Surrogate) -> Array:
    """The legal point with the lowest posterior mean, as one row.

    Where feasibility is in doubt, it is the point that is expected to improve the answer most.
    """
    if surrogate.margins is not None:
        return QEIRule().choose(history, surrogate, 1)
    search, mean = Search(history.region, surrogate, history.pending[:0]), _Lowness(surrogate.model)
    return search.best(mean, lambda box: recommend(mean.model, box, maximize=False)[0][None], mean)


class _Lowness(AcquisitionFunction):
    """The negated posterior mean over the noise, which puts it on the scale of a log criterion."""

    def forward(self, X: Tensor) -> Tensor:
        mean, _, noise = moments_at(self.model, X[:, 0])
        return -mean / noise
