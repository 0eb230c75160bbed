"""Ask and tell."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult

from botorch_deriv.models.deriv_gp import DerivGP
from botorch_deriv.models.validation import MAX_ROWS
from botorch_deriv.numerics.checks import check_count, checked_device
from botorch_deriv.numerics.device import seeded
from botorch_deriv.numerics.draws import sobol
from botorch_deriv.optim.recommend import recommend
from botorch_deriv.tuning.history import History
from botorch_deriv.tuning.proposals import ACQUISITIONS, design_size, next_batch, unit_cube
from botorch_deriv.tuning.space import Array, Space, as_array
from botorch_deriv.tuning.surrogate import HYPERPARAMETERS, Surrogate, fit_surrogate, integrated

MAX_BATCH = 1024


class Optimizer:
    """Minimise a function that you evaluate yourself, with or without its gradient.

    The first points fill the box. Later ones maximise an acquisition on a `DerivGP`. Results may
    be told in any order, and for points that were never asked for.

    Args:
        bounds: A `(low, high)` pair for each input, or SciPy's `Bounds`. Equal ends fix an input.
        acquisition: "qei" for analytic qEI, "dkg" for d-KG, or "auto", which is "qei".
            "directional" is d-KG that keeps one chosen directional derivative of each gradient.
            "deriv-ei" is `DerivEI`, giving way to EI as often as the minimum is on an edge.
            "noisy-qei" is `qAnalyticNoisyEI`. "constant-liar", "liar-mix" and "kriging-believer"
            build each batch one point at a time. "gpgo" is `ExpectedLoss`, or qEI for a batch.
        hyperparameters: "map" fits one set. "mcmc" and "quadrature" average over many, by
            `fit_mcmc` or `fit_quadrature`. None is "quadrature" for "gpgo", and otherwise "map".
        noisy: If True, points may repeat, and the answer is the posterior mean's minimum.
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
        hyperparameters: str | None = None,
        noisy: bool | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self._space = Space(bounds)
        if acquisition not in ACQUISITIONS:
            raise ValueError(f"acquisition is {acquisition!r}. Choose from {ACQUISITIONS}.")
        if hyperparameters not in (None, *HYPERPARAMETERS):
            raise ValueError(
                f"hyperparameters is {hyperparameters!r}. Choose from {HYPERPARAMETERS}, or None."
            )
        if noisy not in (True, False, None):
            raise ValueError(f"noisy is {noisy!r}. Pass True or False. The level is learned.")
        if seed is not None:
            check_count("seed", seed, least=0)
        self._entropy = np.random.SeedSequence(seed).entropy
        self._device = checked_device(device)
        self._acquisition, self._noisy = acquisition, bool(noisy)
        self._method = hyperparameters or ("quadrature" if acquisition == "gpgo" else "map")
        self._last_model: DerivGP | None = None
        self._history, self._num_designed = History(self._space), 0

    def ask(self, n: int = 1) -> Array:
        """`n x d` points to evaluate, at most 1,024. They are pending until they are told."""
        check_count("n", n, most=MAX_BATCH)
        history, d = self._history, self._space.num_axes
        count = len(history.y) + len(history.pending)
        if count + n > MAX_ROWS:
            raise ValueError(
                f"n is {n}, after {count:,} points, but a run holds at most {MAX_ROWS:,}. "
                "Tell the best points to a new Optimizer."
            )
        if (
            count < design_size(d, bool(history.known_partials()))
            or np.isfinite(history.y).sum() < 2
        ):
            X, directions = self._design(n), np.full((n, d), np.nan)
        else:
            X, directions = self._propose(n, count)
        history.expect(X, directions)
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
        self._history.record(X, values.reshape(-1), gradients.reshape(X.shape))

    def result(self) -> OptimizeResult:
        """The answer as `x` and `fun`, with `nfev` and the history `X` and `y`.

        The answer is the best observation or, in a noisy run, the posterior mean's minimum.
        Failed evaluations are NaN in `y`. Until one succeeds, so are `x` and `fun`, and `success`
        is False.
        """
        X, y = self._history.X, self._history.y
        successes = int(np.isfinite(y).sum())
        x, fun = np.full(self._space.num_inputs, np.nan), np.nan
        if self._noisy and successes > 1:
            x, fun = self._predicted_best()
        elif successes:
            x, fun = X[np.nanargmin(y)].copy(), float(np.nanmin(y))
        return OptimizeResult(
            x=x,
            fun=fun,
            nfev=len(y),
            X=X.copy(),
            y=y.copy(),
            success=successes > 0,
            message=f"{len(y)} evaluations, of which {len(y) - successes} failed.",
        )

    def _ask_last(self) -> Array:
        """The point to end on. d-KG leaves it to this one to collect what it has learned."""
        history = self._history
        if np.isfinite(history.y).sum() > 1:
            x, _ = self._predicted_best()
            if not (x == history.X).all(-1).any():
                return x
        return self.ask()[0]

    def _design(self, n: int) -> Array:
        """The next points of the run's one Sobol sequence."""
        self._num_designed += n
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        U = sobol(self._num_designed, self._space.num_axes, self._seed(0), like)
        return self._space.from_cube(U[-n:].numpy())

    def _propose(self, n: int, step: int) -> tuple[Array, Array]:
        space, history = self._space, self._history
        with self._surrogate(step) as surrogate:
            self._last_model = surrogate.model
            pending = torch.from_numpy(space.to_cube(history.pending)).to(self._device)
            batch = next_batch(
                self._acquisition, surrogate.model, history.known_partials(), pending, n
            )
        U, directions = (part.cpu().numpy() for part in batch)
        X = space.from_cube(U)
        # A model that is sure of a corner asks for it again and again, and would learn nothing.
        known = {tuple(x) for x in (*history.X, *history.pending)}
        for x in X:
            if tuple(x) in known and not self._noisy:
                x[:] = self._design(1)[0]
            known.add(tuple(x))
        return X, directions

    def _predicted_best(self) -> tuple[Array, float]:
        with self._surrogate(len(self._history.y)) as surrogate:
            point, value = recommend(surrogate.model, unit_cube(surrogate.model), maximize=False)
        x = self._space.from_cube(point.cpu().numpy()[None])[0]
        return x, surrogate.lowest + surrogate.span * value.item()

    @contextmanager
    def _surrogate(self, step: int) -> Iterator[Surrogate]:
        """A fresh fit, under this step's seed, and with autograd on whatever the caller's mode."""
        table = self._history.table(directional=self._acquisition == "directional")
        with seeded(self._seed(step)), torch.inference_mode(False), torch.enable_grad():
            # The mean of a noisy logarithm is not the logarithm of the mean.
            fit = fit_surrogate(table, self._device, warp=not self._noisy)
            yield replace(fit, model=integrated(fit.model, self._method, self._last_model))

    def _seed(self, step: int) -> int:
        return int(np.random.SeedSequence(self._entropy, spawn_key=(step,)).generate_state(1)[0])
