"""Standard normals that are independent given a common one, so that their CDF is one integral."""

import math

import torch

STEP = 0.005


def covariance_of(loadings):
    return loadings.outer(loadings) + (1 - loadings**2).diag()


def log_cdf(upper, loadings):
    common = torch.arange(-40, 40, STEP, dtype=torch.float64).unsqueeze(-1)
    given = torch.special.log_ndtr((upper - loadings * common) / (1 - loadings**2).sqrt())
    total = (given.sum(-1) - common[:, 0] ** 2 / 2).logsumexp(0)
    return total + math.log(STEP / math.sqrt(2 * math.pi))


def moments_below(upper, loadings):
    """Each variable is a univariate truncated normal, given the common one."""
    common, own = (
        torch.arange(-40, 40, STEP, dtype=torch.float64)[:, None],
        (1 - loadings**2).sqrt(),
    )
    z = (upper - loadings * common) / own
    given = torch.special.log_ndtr(z)
    shares = (given.sum(-1) - common[:, 0] ** 2 / 2).softmax(0)
    hazard = (-z * z / 2 - given).exp() / math.sqrt(2 * math.pi)
    means, variances = loadings * common - own * hazard, own**2 * (1 - hazard * (hazard + z))
    return shares @ means, means.T.cov(correction=0, aweights=shares) + (shares @ variances).diag()
