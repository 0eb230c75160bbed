"""Fitting Hartmann-6 at 100 points with gradients: DerivGP against GPyTorch's RBFKernelGrad."""

import torch
from botorch.models.gpytorch import GPyTorchModel
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import RBFKernelGrad, ScaleKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.means import ConstantMeanGrad
from gpytorch.models import ExactGP
from torch import Tensor

from benchmarks.harness import fitted, hartmann, options, speed_up, timed
from botorch_deriv import DerivGP


class StockGradientGP(ExactGP, GPyTorchModel):
    """GPyTorch's derivative model, with ARD. BoTorch's settings make its solves exact."""

    def __init__(self, X: Tensor, table: Tensor) -> None:
        d = X.shape[-1]
        super().__init__(X, table, MultitaskGaussianLikelihood(num_tasks=1 + d))
        self._num_outputs = 1 + d
        self.mean_module = ConstantMeanGrad()
        self.covar_module = ScaleKernel(RBFKernelGrad(ard_num_dims=d))
        self.to(X)

    def forward(self, X: Tensor) -> MultitaskMultivariateNormal:
        return MultitaskMultivariateNormal(self.mean_module(X), self.covar_module(X))


def fit_ours(X: Tensor, Y: Tensor, dY: Tensor) -> DerivGP:
    return fitted(DerivGP(X, Y, train_dY=dY))


def fit_stock(X: Tensor, Y: Tensor, dY: Tensor) -> StockGradientGP:
    return fitted(StockGradientGP(X, torch.cat([Y - Y.mean(), dY], -1) / Y.std()))


def main() -> None:
    arguments = options(__doc__, runs=5)
    for fit in (fit_ours, fit_stock):
        fit(*hartmann(8, 0, arguments.device))
    test, truth, _ = hartmann(1000, 2**20, arguments.device)
    print("seed  ours s  stock s  speed-up  ours RMSE  stock RMSE  ratio")
    rows = []
    for seed in arguments.seeds:
        X, Y, dY = hartmann(100, seed, arguments.device)
        ours, our_time = timed(fit_ours, X, Y, dY)
        stock, stock_time = timed(fit_stock, X, Y, dY)
        with torch.no_grad():
            stock_mean = torch.cat([stock(part).mean[:, :1] for part in test.split(100)])
            means = (ours.posterior(test).mean, Y.mean() + Y.std() * stock_mean)
        our_error, stock_error = (float((mean - truth).square().mean().sqrt()) for mean in means)
        rows.append((our_time, stock_time, our_error / stock_error))
        print(
            f"{seed:4} {our_time:7.2f} {stock_time:8.2f} {stock_time / our_time:9.1f} "
            f"{our_error:10.4f} {stock_error:11.4f} {our_error / stock_error:6.3f}",
            flush=True,
        )
    our_times, stock_times, ratios = zip(*rows, strict=True)
    print(f"{speed_up(our_times, stock_times)}, with at most {max(ratios):.3f} times the error")


if __name__ == "__main__":
    main()
