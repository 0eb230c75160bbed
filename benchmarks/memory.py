"""Peak memory of plain `optimize_acqf` at q = 8, on 100 points with gradients."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from botorch.optim import optimize_acqf
from botorch.test_functions import Levy

from benchmarks.harness import options, sampled, unit_box
from botorch_deriv import DerivGP, qLogAnalyticEI, qLogDerivKG


def peak_megabytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(name: str, d: int, raw_samples: int, device: torch.device) -> None:
    torch.set_num_threads(1)
    (X, Y, dY), bounds = sampled(Levy(d), 100, 0, device), unit_box(d, device)
    baseline, model = peak_megabytes(device), DerivGP(X, Y, train_dY=dY)
    criterion = qLogAnalyticEI(model, Y.max()) if name == "qEI" else qLogDerivKG(model, bounds)
    optimize_acqf(criterion, bounds, 8, 10, raw_samples, {"maxiter": 5})
    extra = peak_megabytes(device) - baseline
    print(f"{name}, d = {d}, {raw_samples} raw samples: {extra:.0f} MB above the baseline")


def main() -> None:
    device = options(__doc__).device
    for case in (("qEI", 6, 4096), ("qEI", 6, 16384), ("d-KG", 8, 1024)):
        # A process's peak never falls, so each case gets a new one.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(measure, *case, device).result()


if __name__ == "__main__":
    main()
