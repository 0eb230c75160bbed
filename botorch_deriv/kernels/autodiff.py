"""Any other GPyTorch kernel, by its own `forward` and autograd.

Where two points coincide, the derivatives in float64 are good to about 1e-9, or to 1e-5 for a
kernel as rough as a Matérn 3/2.
"""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import GridKernel, InducingPointKernel, Kernel
from linear_operator import to_dense
from torch import Tensor
from torch.overrides import TorchFunctionMode

from botorch_deriv.kernels.base import CovarianceFunction, gradient
from botorch_deriv.kernels.sites import Sites
from botorch_deriv.kernels.tables import assembled, constant_table
from botorch_deriv.numerics.snapshot import Snapshot
from botorch_deriv.numerics.tensors import broadcast_shape, map_tensors

# Coincident points are parted by eps to this power. That balances the rounding error of a second
# derivative, `eps / step`, against the truncation error of a central difference, `step²`.
_STEP_POWER = 1 / 3


@dataclass(frozen=True)
class Autodiff(CovarianceFunction):
    """`factor · module.forward` on the `active` inputs.

    It is differentiated only in inputs along which a derivative is taken. So categorical, task and
    fidelity kernels need no derivative, and cost little. Like most GPyTorch kernels, it reads
    values back from the device.

    Attributes:
        own_batch: The module's batch shape, when the snapshot was taken or sliced.
        factor: `... x 1 x 1 x 1`, or None for 1.
    """

    snapshot: Snapshot
    active: Sequence[int]
    own_batch: torch.Size
    factor: Tensor | None = None

    @staticmethod
    def of(module: Kernel, active: Sequence[int]) -> "Autodiff":
        name = type(module).__name__
        if not isinstance(module, Kernel):
            raise UnsupportedError(f"covar_module is a {name}. Pass a GPyTorch kernel.")
        if any(isinstance(part, GridKernel | InducingPointKernel) for part in module.modules()):
            raise UnsupportedError(
                f"covar_module: {name} approximates a kernel on a grid or at inducing points. "
                "Pass the kernel that it wraps."
            )
        return Autodiff(Snapshot.of(module), active, module.batch_shape)

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast_shape(
            self.own_batch, () if self.factor is None else self.factor.shape[:-3]
        )

    def scaled(self, factor: Tensor) -> Self:
        return replace(self, factor=factor if self.factor is None else self.factor * factor)

    def of_members(self, index: Tensor) -> Self:
        parameters, factor = map_tensors(
            lambda t: t[index], (self.snapshot.parameters, self.factor)
        )
        snapshot = replace(self.snapshot, parameters=parameters)
        return replace(self, snapshot=snapshot, own_batch=index.shape, factor=factor)

    def pair_cost(self, d: int, entries: int) -> int:
        return 3 * entries + 20 * len(self.active) * min(entries, 1 + len(self.active))

    def table(self, left: Sites, right: Sites) -> Tensor:
        value = self._values(left.X, right.X)
        inputs = sorted((left.differentiated() | right.differentiated()) & set(self.active))
        if not inputs:
            table = constant_table(left, right, value)
        else:
            is_mixed = bool(left.num_derivatives and right.num_derivatives)
            by_left, by_right, *rows = self._derivatives(left.X, right.X, inputs, is_mixed)
            axes = torch.eye(left.X.shape[-1], dtype=value.dtype, device=value.device)
            outers = [
                (axes[i, :, None, None].expand_as(row), row)
                for i, row in zip(inputs, rows, strict=False)
            ]
            table = assembled(left, right, value.unsqueeze(-3), by_left, by_right, outers)
        return table if self.factor is None else table * self.factor.unsqueeze(-1)

    def _values(self, left: Tensor, right: Tensor) -> Tensor:
        # Many kernels take the batch shape from one of their arguments alone.
        batch = broadcast_shape(left.shape[:-2], right.shape[:-2], self.own_batch)
        a, b = (X[..., list(self.active)].expand(*batch, -1, -1) for X in (left, right))
        with _TwiceDifferentiableDistances():
            values = self._batched_snapshot().call(_forward, a, b)
        if values.shape != (shape := (*batch, a.shape[-2], b.shape[-2])):
            raise UnsupportedError(
                f"covar_module: {type(self.snapshot.module).__name__} gives covariances of shape "
                f"{tuple(values.shape)}, where {shape} was expected. Use a kernel of one output, "
                "whose parameters all begin with its batch_shape."
            )
        return values

    def _derivatives(
        self, left: Tensor, right: Tensor, inputs: list[int], is_mixed: bool
    ) -> tuple[Tensor, ...]:
        """`∇k`, `∇'k` and, if `is_mixed`, `∇' ∂_i k` for each input i, as `assembled` has them.

        Every pair of points is a batch of its own, so that one backward pass serves all. Through
        a square root, autograd is wrong at zero distance. There each result is the mean of
        those a small step to either side.
        """
        batch = broadcast_shape(left.shape[:-2], right.shape[:-2], self.own_batch)
        (n, d), m = left.shape[-2:], right.shape[-2]
        a, b = (
            X.expand(*batch, n, m, d).flatten(-3, -2).movedim(-2, 0)
            for X in (left.unsqueeze(-2), right.unsqueeze(-3))
        )
        is_taken = torch.zeros(d, dtype=torch.bool, device=a.device)
        is_taken[inputs] = True
        steps = self._steps(left, is_taken)
        is_near = ((a - b).abs() < steps / 2).logical_or_(steps == 0).all(-1, keepdim=True)
        shift, near = steps * is_near, is_near.flatten(1).any(-1).nonzero()[:, 0]
        sources = left, right, *(tensor for _, tensor in self.snapshot.parameters)
        is_recorded = torch.is_grad_enabled() and any(each.requires_grad for each in sources)
        a, b = torch.cat([a, a[near]]), torch.cat([b + shift, (b - shift)[near]])
        with torch.inference_mode(False), torch.enable_grad():
            own, a, b = map_tensors(Tensor.clone, (self, a, b))  # None may be an inference tensor.
            a, b = a.requires_grad_(), b.requires_grad_()
            values = own._values(a.unsqueeze(-2), b.unsqueeze(-2))
            found = [gradient(values, X, create_graph=True) for X in (a, b)]
            found += [gradient(found[0][..., i], b, is_recorded) for i in inputs if is_mixed]
        joined = torch.stack(found, 1).where(is_taken, 0.0)
        first, second = (joined if is_recorded else joined.detach()).tensor_split([n * m])
        # At the end of a fidelity kernel's range, only one side has a value.
        means = first.index_copy(0, near, torch.stack([first[near], second]).nanmean(0))
        return means.movedim(0, -1).unflatten(-1, (n, m)).unbind()

    @torch.no_grad()
    def _steps(self, X: Tensor, is_taken: Tensor) -> Tensor:
        """For each input, a small share of the shortest lengthscale, or of 1 if there is none.

        It is 0 in inputs that are not differentiated, and in any where k jumps, as in a category.
        """

        def shortest(module: Kernel) -> Tensor:
            parts = (part for part in module.modules() if getattr(part, "has_lengthscale", False))
            return min((part.lengthscale.min() for part in parts), default=X.new_ones(()))

        share = torch.finfo(X.dtype).eps ** _STEP_POWER
        steps = share * self.snapshot.call(shortest) * is_taken
        points = X.reshape(-1, *[1] * len(self.own_batch), 1, X.shape[-1])
        offsets = torch.cat([torch.zeros_like(steps[None]), steps.diag(), -steps.diag()])
        here, beside = self._values(points, points + offsets).tensor_split([1], -1)
        jumps = (beside - here).abs() > share**0.5 * here.abs().amax()
        return steps * ~jumps.reshape(-1, X.shape[-1]).any(0)

    def _batched_snapshot(self) -> Snapshot:
        """The snapshot, of a module whose `batch_shape` matches the parameters that it is given."""
        module: Any = self.snapshot.module
        if module.batch_shape == self.own_batch:
            return self.snapshot
        module = deepcopy(module)
        for part in module.modules():
            if isinstance(part, Kernel):
                part.batch_shape = self.own_batch
        return replace(self.snapshot, module=module)


def _forward(module: Kernel, left: Tensor, right: Tensor) -> Tensor:
    return to_dense(module.forward(left, right))


class _TwiceDifferentiableDistances(TorchFunctionMode):
    """GPyTorch's kernels call `cdist`, which has no second derivative. A norm of lags has."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is not torch.cdist:
            return function(*args, **(kwargs or {}))
        left, right, *order = args
        lags = left.unsqueeze(-2) - right.unsqueeze(-3)
        return torch.linalg.vector_norm(lags, order[0] if order else (kwargs or {}).get("p", 2), -1)
