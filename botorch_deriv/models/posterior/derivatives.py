"""The joint posterior of a function and its gradient."""

from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor
from torch.nn.functional import pad

from botorch_deriv.kernels import require_derivatives
from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.models.data.validation import MAX_ROWS
from botorch_deriv.models.inspection import whole_posterior
from botorch_deriv.models.posterior.members import MixturePosterior
from botorch_deriv.models.posterior.transformed import GradientPosterior
from botorch_deriv.numerics.checks import check_points
from botorch_deriv.numerics.linalg import smallest_nugget


def derivative_posterior(model: Model, X: Tensor) -> GPyTorchPosterior | TransformedPosterior:
    """The joint posterior of f and ∇f, in the user's units. It is differentiable in X.

    Args:
        model: A `DerivGP`, or a single-output `SingleTaskGP` built from modules that `DerivGP`
            supports. It need not have observed any derivative.
        X: `... x q x d` points, with `q (1 + d)` at most 10,000.

    Returns:
        A posterior with `1 + d` outputs. Its mean is `... x q x (1 + d)`, the value first. Its
        covariance runs over the outputs of the first point, then those of the second, and so on.
        An ensemble gives a mixture, with the members before the points. A model of m outputs gives
        `... x m x q x (1 + d)`. Under `Log`, `Power` or `Bilog` it is not Gaussian, and has
        samples, a mean and a variance.

    Example:
        >>> gradient = derivative_posterior(model, X).mean[..., 1:]
    """
    posterior = whole_posterior(model)
    units = posterior.units
    check_points("X", X, units.x_scale)
    require_derivatives(posterior.prior.kernel)
    q, d = X.shape[-2:]
    if q * (1 + d) > (most := min(MAX_ROWS, MAX_ROWS**2 // posterior.system.num_rows)):
        raise ValueError(
            f"X asks for a joint posterior of {q * (1 + d):,} values and partials, and the limit "
            f"is {most:,}. Pass X.unsqueeze(-2) for each point's own posterior."
        )
    X = X.unsqueeze(-3) if posterior.members or model.num_outputs > 1 else X
    nugget = smallest_nugget(X.dtype)
    mean, covariance = posterior.moments(units.inputs(X), Functionals.values_and_gradients, nugget)
    scale = units.y_scale / pad(units.input_scales(X), (1, 0), value=1.0)
    mean = pad(units.y_offset, (0, d)) + scale * mean.unflatten(-1, (q, 1 + d))
    scale = scale.expand_as(mean).flatten(-2).unsqueeze(-2)
    normal = MultitaskMultivariateNormal(mean, DenseLinearOperator(covariance * scale * scale.mT))
    if (weights := posterior.members.weights) is not None:
        return MixturePosterior(normal, weights)
    return (
        GPyTorchPosterior(normal) if units.y_map is None else GradientPosterior(normal, units.y_map)
    )
