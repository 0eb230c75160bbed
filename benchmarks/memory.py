"""Peak memory of `optimize_acqf` with many raw samples at q = 8, on Hartmann-6."""

import resource
import sys

import torch
from botorch.optim import optimize_acqf

from benchmarks.harness import hartmann, options, timed
from botorch_deriv import DerivGP, qLogAnalyticEI


def peak_megabytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    device = options(__doc__).device
    X, Y, dY = hartmann(100, 0, device)
    bounds = X.new_tensor([[0.0] * 6, [1.0] * 6])
    baseline = peak_megabytes(device)
    criterion = qLogAnalyticEI(DerivGP(X, Y, train_dY=dY), Y.max())
    for raw_samples in (4096, 16384):
        _, seconds = timed(optimize_acqf, criterion, bounds, 8, 10, raw_samples, {"maxiter": 20})
        extra = peak_megabytes(device) - baseline
        print(f"{raw_samples} raw samples: {extra:.0f} MB above the baseline, in {seconds:.1f} s")


if __name__ == "__main__":
    main()
