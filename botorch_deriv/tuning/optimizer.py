"""Ask and tell."""

from typing import Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult

from botorch_deriv.models.validation import MAX_ROWS
from botorch_deriv.numerics.checks import check_count, checked_device
from botorch_deriv.numerics.device import seeded
from botorch_deriv.numerics.draws import sobol
from botorch_deriv.tuning.proposals import design_size, qei_batch
from botorch_deriv.tuning.space import Array, Space, as_array
from botorch_deriv.tuning.surrogate import fit_surrogate

MAX_BATCH = 1024
_ACQUISITIONS = ("auto", "qei")
# A told point settles a pending one this close, in shares of the box, as after rounding.
_SAME_POINT = 1e-3


class Optimizer:
    """Minimise a function that you evaluate yourself, with or without its gradient.

    The first points fill the box. Later ones maximise analytic qEI on a `DerivGP`. Results may
    be told in any order, and for points that were never asked for.

    Args:
        bounds: A `(low, high)` pair for each input, or SciPy's `Bounds`. Equal ends fix an input.
        acquisition: "qei", or "auto" for the library's choice, which is "qei".
        seed: Makes the run repeatable. The global random state is neither used nor changed.
        device: Where the model computes. The default is the CPU.

    Example:
        >>> optimizer = Optimizer([(-5, 10), (0, 15)], seed=0)
        >>> for x in optimizer.ask(4):
        ...     optimizer.tell(x, f(x), grad=gradient(x))
        >>> optimizer.result().x
    """

    def __init__(
        self,
        bounds: Any,
        *,
        acquisition: str = "auto",
        seed: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self._space = Space(bounds)
        if acquisition not in _ACQUISITIONS:
            raise ValueError(f"acquisition is {acquisition!r}. Choose from {_ACQUISITIONS}.")
        if seed is not None:
            check_count("seed", seed, least=0)
        self._entropy = np.random.SeedSequence(seed).entropy
        self._device = checked_device(device)
        self._X = self._gradients = self._pending = np.empty((0, self._space.num_inputs))
        self._y = np.empty(0)
        self._num_designed = 0

    def ask(self, n: int = 1) -> Array:
        """`n x d` points to evaluate, at most 1,024. They are pending until they are told."""
        check_count("n", n, most=MAX_BATCH)
        count = len(self._y) + len(self._pending)
        if count + n > MAX_ROWS:
            raise ValueError(
                f"n is {n}, after {count:,} points, but a run holds at most {MAX_ROWS:,}. "
                "Tell the best points to a new Optimizer."
            )
        space, has_gradients = self._space, bool(np.isfinite(self._gradients).any())
        if count < design_size(space.num_axes, has_gradients) or np.isfinite(self._y).sum() < 2:
            X = self._design(n)
        else:
            X = self._propose(n, self._seed(count))
        self._pending = np.concatenate([self._pending, X])
        return X

    def tell(self, x: Any, y: Any, grad: Any = None) -> None:
        """Record one result, or one for each row of `x`. A refused call records nothing.

        Args:
            x: `d` numbers, or `n x d`, inside the bounds.
            y: The value, or n values. NaN, an infinity or None marks a failed evaluation.
            grad: The gradient, shaped like `x`. NaN marks a partial that is not known.
        """
        X, values = self._space.points("x", x), as_array("y", y)
        if values.size != len(X):
            raise ValueError(
                f"y has {values.size} values, but x has {len(X)} points. Give one for each."
            )
        gradients = np.full_like(X, np.nan) if grad is None else as_array("grad", grad)
        if gradients.squeeze().shape != X.squeeze().shape:
            raise ValueError(
                f"grad has shape {gradients.shape}, but x has {len(X)} points of {X.shape[1]} "
                "inputs. Give one partial for each, with NaN where it is not known."
            )
        values, gradients = values.reshape(-1), gradients.reshape(X.shape)
        values[~np.isfinite(values)] = np.nan
        gradients[~np.isfinite(gradients) | np.isnan(values)[:, None]] = np.nan
        self._X, self._y = np.concatenate([self._X, X]), np.concatenate([self._y, values])
        self._gradients = np.concatenate([self._gradients, gradients])
        for point in self._space.to_cube(X):
            distance = np.abs(self._space.to_cube(self._pending) - point).max(-1)
            if np.any(distance <= _SAME_POINT):
                self._pending = np.delete(self._pending, distance.argmin(), axis=0)

    def result(self) -> OptimizeResult:
        """The best observation as `x` and `fun`, with `nfev` and the history `X` and `y`.

        Failed evaluations are NaN in `y`. Until one succeeds, so are `x` and `fun`, and `success`
        is False.
        """
        failures = int(np.isnan(self._y).sum())
        success = failures < len(self._y)
        best = np.nanargmin(self._y) if success else None
        return OptimizeResult(
            x=self._X[best].copy() if success else np.full(self._space.num_inputs, np.nan),
            fun=float(self._y[best]) if success else np.nan,
            nfev=len(self._y),
            X=self._X.copy(),
            y=self._y.copy(),
            success=success,
            message=f"{len(self._y)} evaluations, of which {failures} failed.",
        )

    def _design(self, n: int) -> Array:
        """The next points of the run's one Sobol sequence."""
        self._num_designed += n
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        U = sobol(self._num_designed, self._space.num_axes, self._seed(0), like)
        return self._space.from_cube(U[-n:].numpy())

    def _propose(self, n: int, seed: int) -> Array:
        space = self._space
        U, gradients = space.to_cube(self._X), space.gradients_to_cube(self._gradients)
        pending = torch.from_numpy(space.to_cube(self._pending)).to(self._device)
        # The caller may be inside no_grad or inference_mode.
        with seeded(seed), torch.inference_mode(False), torch.enable_grad():
            model = fit_surrogate(U, self._y, gradients, self._device)
            X = space.from_cube(qei_batch(model, pending.clone(), n).cpu().numpy())
        # A model that is sure of a corner asks for it again and again, and would learn nothing.
        known = {tuple(x) for x in (*self._X, *self._pending)}
        for x in X:
            if tuple(x) in known:
                x[:] = self._design(1)[0]
            known.add(tuple(x))
        return X

    def _seed(self, step: int) -> int:
        return int(np.random.SeedSequence(self._entropy, spawn_key=(step,)).generate_state(1)[0])
