"""An exact solver for whole gradients in more dimensions than there are points.

For a radial kernel `ψ(τᵀΛτ / 2)`, the gradients at two points have the covariance

    −ψ' Λ − ψ'' (Λτ)(Λτ)ᵀ.

Over n points, the first term is the Kronecker product of an `n x n` matrix and a diagonal one.
That matrix's eigenvectors make it diagonal, noise included. The second term, and all covariance
with the values, lies in the m ≤ n − 1 directions that the lags span. So only `n (1 + m)` rows need
a dense factor, whatever d is.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from botorch_deriv.kernels import CovarianceFunction
from botorch_deriv.kernels.expansion import Expansion
from botorch_deriv.kernels.functionals import Functionals
from botorch_deriv.kernels.radial import Radial
from botorch_deriv.models.solvers.base import Solver
from botorch_deriv.models.solvers.subspace_prediction import SubspacePredictor
from botorch_deriv.numerics.linalg import NUGGET_GROWTH, smallest_nugget, whiten
from botorch_deriv.numerics.tensors import broadcast_shape, join, map_tensors

_OVERHEAD = 1.3  # Of rows: this many times fewer take about as long as the dense solver's.


class _Terms(NamedTuple):
    """What the likelihood's gradient needs, for P points of which the first n have gradients.

    Attributes:
        psi: `... x P x P`: the values' covariance, with their noise.
        cross: `... x n x m x P`: the gradients' covariance with the values, in the span.
        bend: `... x n x n`: ψ'', which with the `... x n x n x m` `lags` gives the second term.
        first: The first term, between the mixed gradients.
        overlaps: `... x n x m x m`: the span's Gram matrix under each mixed gradient's variances,
            with the Cholesky factors `lower`.
        pairs: `... x m(m + 1)/2 x d`: the entrywise product of each pair of the basis's vectors.
    """

    psi: Tensor
    cross: Tensor
    bend: Tensor
    lags: Tensor
    first: Tensor
    overlaps: Tensor
    lower: Tensor
    pairs: Tensor


@dataclass(frozen=True)
class SubspaceSolver(Solver):
    """Mixes the points' gradients, scales them, and factorises their parts within the span.

    Attributes:
        mixing: The `... x n x n` eigenvectors.
        variances: `... x n x d`: of the mixed gradients, under the first term and the noise.
        span: `... x d x m`: Λ times a basis of the lags.
        normalizers: `... x n x m x m`: each makes the span orthonormal under its variances.
        root: The Cholesky factor for the values and the gradients' coordinates in the span.
    """

    mixing: Tensor
    variances: Tensor
    span: Tensor
    normalizers: Tensor
    root: Tensor
    noise: Tensor

    @staticmethod
    def size(kernel: CovarianceFunction, observed: Functionals, noise: Tensor) -> float:
        first, points = observed.groups[0], sum(sites.X.shape[-2] for sites in observed.groups)
        rows = points + first.X.shape[-2] * max(1, points - 1)
        is_whole = observed.rows is None and first.directions is None and first.num_derivatives
        if not (is_whole and isinstance(kernel, Radial) and _OVERHEAD * rows < len(observed)):
            return math.inf
        if torch.is_grad_enabled() and any(sites.X.requires_grad for sites in observed.groups):
            return math.inf  # The span is held fixed, so there is no gradient in the points.
        partials, precision = _split(noise, *first.X.shape[-2:])[1], _precision(kernel)
        by_point, by_input = _noise_parts(partials, precision)
        is_separable = (by_point * precision + by_input - partials).abs() <= 1e-12 * partials
        return rows if is_separable.all() and precision.all() else math.inf

    @staticmethod
    def of(kernel: CovarianceFunction, observed: Functionals, noise: Tensor) -> "SubspaceSolver":
        return _factorized(kernel, observed, noise)[0]

    @staticmethod
    def log_density(
        kernel: CovarianceFunction,
        observed: Functionals,
        noise: Tensor,
        residual: Tensor,
        trend: Tensor | None,
    ) -> Tensor:
        """The gradient is that of `(αᵀKα − tr(K⁻¹K)) / 2 − α · residual`, at fixed α and K⁻¹."""
        solver, terms = _factorized(kernel, observed, noise)
        fixed = map_tensors(Tensor.detach, solver)
        value, rows = fixed.log_density_of(residual.detach(), trend)
        varied = (terms.psi, terms.overlaps, residual)
        if not (torch.is_grad_enabled() and any(each.requires_grad for each in varied)):
            return value
        weights, inverse = fixed.solve(rows), torch.cholesky_inverse(fixed.root).mT
        coupling = fixed._coupling(inverse, _precision(kernel).detach(), terms.pairs)
        trace = fixed._trace(inverse, terms) + (coupling * terms.first).sum((-2, -1))
        trace = trace + solver.variances.log().sum((-2, -1))
        fit = _quadratic_form(kernel, observed, weights) + (solver.noise * weights**2).sum((-2, -1))
        proxy = 0.5 * (fit - trace) - (weights[..., 0, :] * residual).sum(-1)
        return value + (proxy - proxy.detach())

    def whiten(self, rows: Tensor) -> Tensor:
        values, gradients = _split(rows, *self.variances.shape[-2:])
        mixed = torch.einsum("...ki,...rkd->...rid", self.mixing, gradients) * self._scale
        return _joined(*self._within_span(partial(whiten, factor=self.root), values, mixed))

    def solve(self, whitened: Tensor) -> Tensor:
        backward = partial(whiten, factor=self.root.mT, upper=True)
        values, mixed = self._within_span(backward, *_split(whitened, *self.variances.shape[-2:]))
        return _joined(
            values, torch.einsum("...ki,...rid->...rkd", self.mixing, mixed * self._scale)
        )

    def log_determinant(self) -> Tensor:
        pivots = self.root.diagonal(dim1=-2, dim2=-1)
        return 2 * pivots.log().sum(-1) + self.variances.log().sum((-2, -1))

    def predictor(
        self, kernel: CovarianceFunction, observed: Functionals, whitened: Tensor
    ) -> SubspacePredictor:
        assert isinstance(kernel, Radial)
        rate, X = kernel.rate.flatten(), torch.cat([sites.X for sites in observed.groups])
        basis, scale = torch.linalg.qr(self.span / rate[:, None]).Q, self._scale[0]
        # The rows of each of these n matrices are an orthonormal basis of the scaled span.
        frames = self.normalizers @ (self.span.mT * scale[:, None])
        values, mixed = _split(whitened[0], *scale.shape)
        inside = frames @ mixed.unsqueeze(-1)
        outside = (mixed - (frames.mT @ inside).squeeze(-1)) * scale * rate
        frames = frames.mul_((scale * rate)[:, None])
        return SubspacePredictor(
            kernel,
            X[0],
            basis,
            (X - X[0]) * rate @ basis,
            self.mixing,
            self.root,
            (scale * rate).square().mT,
            frames @ basis,
            frames.flatten(0, 1).mT,
            torch.cat([values, inside.flatten()]),
            outside.mT,
        )

    @property
    def dense_rows(self) -> int:
        return self.root.shape[-1]

    @property
    def _scale(self) -> Tensor:
        return self.variances.rsqrt().unsqueeze(-3)

    def _within_span(
        self, transform: partial[Tensor], values: Tensor, mixed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Transform the values with the gradients' parts in the span. The other parts are white."""
        along = torch.einsum("...dm,...rid->...rim", self.span, mixed * self._scale)
        inside = torch.einsum("...ilm,...rim->...ril", self.normalizers, along)
        result = transform(join([values, inside.flatten(-2)], -1))
        values, moved = result.tensor_split([values.shape[-1]], -1)
        change = moved.unflatten(-1, inside.shape[-2:]) - inside
        along = torch.einsum("...ilm,...ril->...rim", self.normalizers, change)
        return values, mixed + self._scale * torch.einsum("...dm,...rim->...rid", self.span, along)

    def _trace(self, inverse: Tensor, terms: _Terms) -> Tensor:
        """A function with the gradient of `log det(root rootᵀ)`, given that matrix's inverse.

        The inverse is carried back to the small terms, so autograd holds nothing of its size.
        """
        (n, m), count = self.normalizers.shape[-3:-1], terms.psi.shape[-1]

        def unmix(rows: Tensor) -> Tensor:
            """The transpose of the mixing in `_inner_root`: from `nm x c` to `n x m x c`."""
            table = terms.lower @ rows.unflatten(-2, (n, m))
            return (self.mixing @ table.flatten(-2)).view(table.shape)

        body = inverse[..., count:, count:]
        blocks = unmix(unmix(body).flatten(-3, -2).mT).unflatten(-1, (n, m))
        lags = terms.lags.transpose(-2, -1)
        by_bend = (blocks.mul_(terms.lags.unsqueeze(-3)).sum(-1) * lags).sum(-2)
        # The matrix times its inverse is the identity, which leaves only the diagonal blocks.
        own = body.unflatten(-1, (n, m)).unflatten(-3, (n, m)).diagonal(dim1=-4, dim2=-2)
        by_overlaps = self.normalizers.mT @ (
            self.normalizers - own.movedim(-1, -3) @ self.normalizers
        )
        in_span = 2 * (unmix(inverse[..., count:, :count]) * terms.cross).sum((-3, -2, -1))
        in_span = in_span + (by_overlaps * terms.overlaps).sum((-3, -2, -1))
        of_values = (inverse[..., :count, :count] * terms.psi).sum((-2, -1))
        return of_values + in_span - (by_bend * terms.bend).sum((-2, -1))

    def _coupling(self, inverse: Tensor, precision: Tensor, pairs: Tensor) -> Tensor:
        """The derivative of `log det K` in the first term's entries between two mixed gradients.

        Those entries are zero but their gradients are not. Autograd through the eigenvectors would
        find the same, except where two eigenvalues are equal.
        """
        n, m = self.normalizers.shape[-3:-1]
        # Symmetry leaves a quarter of the work: pairs of gradients, and pairs of span directions.
        i, j = torch.triu_indices(n, n, 1, device=inverse.device)
        a, b = torch.triu_indices(m, m, device=inverse.device)
        weights = precision.pow(1.5) / self.variances
        products = (weights[..., i, :] * weights[..., j, :]) @ pairs.mT
        blocks = inverse[..., -n * m :, -n * m :].unflatten(-1, (n, m)).unflatten(-3, (n, m))
        blocks = blocks.transpose(-3, -2)[..., i, j, :, :]
        blocks = self.normalizers[..., i, :, :].mT @ blocks @ self.normalizers[..., j, :, :]
        coupling = torch.zeros_like(self.mixing)
        coupling[..., i, j] = (products * (blocks + blocks.mT.triu(1))[..., a, b]).sum(-1)
        return coupling + coupling.mT


def _factorized(
    kernel: CovarianceFunction, observed: Functionals, noise: Tensor
) -> tuple[SubspaceSolver, _Terms]:
    assert isinstance(kernel, Radial)
    (n, d), precision = observed.groups[0].X.shape[-2:], _precision(kernel)
    X = join([sites.X for sites in observed.groups], -2).detach()
    X = X - X[..., :1, :]
    basis = _graded_basis(X[..., min(1, X.shape[-2] - 1) :, :], precision.detach())
    span, coordinates = precision.mT * basis, X @ basis
    lags = coordinates.unsqueeze(-2) - coordinates.unsqueeze(-3)
    total = 0.5 * (lags @ (basis.mT @ span).unsqueeze(-3) * lags).sum(-1)
    psi, slope, bend = (each.squeeze(-3) for each in islice(kernel.outer(total.unsqueeze(-3)), 3))
    value_noise, partial_noise = _split(noise, n, d)
    by_point, by_input = _noise_parts(partial_noise, precision)
    first_term = by_point.squeeze(-1).diag_embed() - slope[..., :n, :n]
    mixing = torch.linalg.eigh(first_term.detach().nan_to_num()).eigenvectors
    first_term = mixing.mT @ first_term @ mixing
    eigenvalues = first_term.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    # The second term, and the covariance with the values, in the span's coordinates.
    near, bend = lags[..., :n, :n, :], bend[..., :n, :n]
    cross = (slope[..., :n, :, None] * lags[..., :n, :, :]).mT
    pairs, places = _pair_products(basis.mT.contiguous())

    nugget = torch.full_like(eigenvalues[..., :1, :], smallest_nugget(X.dtype))
    while True:
        floor = nugget * -slope[..., :1, :1]
        variances = (eigenvalues + floor).maximum(0.5 * floor) * precision + by_input
        overlaps = (precision.square() / variances @ pairs.mT)[..., places]
        lower, is_bad = torch.linalg.cholesky_ex(_above_rounding(overlaps.detach()))
        added = value_noise + (nugget * psi[..., :1, :1]).squeeze(-1)
        values = psi + added.diag_embed()
        terms = _Terms(values, cross, bend, near, first_term, overlaps, lower, pairs)
        root, info = _inner_root(terms, mixing)
        has_failed = ((info != 0) | is_bad.any(-1))[..., None, None]
        if not has_failed.any() or nugget.max() > 1:  # Beyond that, the cause is NaN or overflow.
            break
        nugget = nugget.where(~has_failed, nugget * NUGGET_GROWTH)
    identity = torch.eye(lower.shape[-1], dtype=X.dtype, device=X.device)
    solver = SubspaceSolver(
        mixing,
        variances,
        span.expand(*root.shape[:-2], -1, -1),
        solve_triangular(lower, identity, upper=False),
        root.masked_fill_(has_failed, torch.nan),
        _joined(added, partial_noise + floor * precision).unsqueeze(-2),
    )
    return solver, terms


def _graded_basis(lags: Tensor, precision: Tensor) -> Tensor:
    """An orthonormal basis of the lags, whose vectors are also orthogonal under Λ.

    If fewer inputs matter than there are points, the last vectors then lie along the idle inputs.
    In any other basis, what those inputs add to a sum would be lost to rounding.
    """
    basis = torch.linalg.qr(lags.mT).Q
    scaled = (precision.sqrt().mT * basis).nan_to_num(0.0, 0.0, 0.0)  # The SVD raises at NaN.
    return basis @ torch.linalg.svd(scaled, full_matrices=False).Vh.mT


def _above_rounding(overlaps: Tensor) -> Tensor:
    """With the diagonal raised by its rounding error. Idle inputs can make them singular."""
    error = 2 * overlaps.shape[-1] * torch.finfo(overlaps.dtype).eps
    return overlaps + (error * overlaps.diagonal(dim1=-2, dim2=-1)).diag_embed()


@torch.no_grad()
def _inner_root(terms: _Terms, mixing: Tensor) -> tuple[Tensor, Tensor]:
    """`cholesky_ex` for the values and the mixed gradients' parts in the span."""

    def mixed(table: Tensor) -> Tensor:
        """From `n x m x c` to `nm x c`, in each mixed gradient's orthonormal basis."""
        table = (mixing.mT @ table.flatten(-2)).unflatten(-1, table.shape[-2:])
        return (terms.lower.mT @ table).flatten(-3, -2)

    # One name for each large table in turn, so that only two are ever held.
    body = (-terms.bend.unsqueeze(-1) * terms.lags).mT.contiguous().unsqueeze(-1)
    body = (body * terms.lags.unsqueeze(-3)).flatten(-2)
    body = mixed(body).mT.unflatten(-2, (mixing.shape[-1], -1)).contiguous()
    body = mixed(body)
    body.diagonal(dim1=-2, dim2=-1).add_(1)
    count, side = terms.psi.shape[-1], mixed(terms.cross)
    batch, size = broadcast_shape(body.shape[:-2], terms.psi.shape[:-2]), count + body.shape[-1]
    # LAPACK works on columns, so it can overwrite this.
    inner = body.new_empty(*batch, size, size).mT
    inner[..., :count, :count], inner[..., count:, :count] = terms.psi, side
    inner[..., :count, count:], inner[..., count:, count:] = side.mT, body.mT
    return torch.linalg.cholesky_ex(inner, out=(inner, body.new_empty(batch, dtype=torch.int)))


def _pair_products(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The entrywise product of each pair a ≤ b of m rows, and the `m x m` indices of those."""
    m = vectors.shape[-2]
    a, b = torch.triu_indices(m, m, device=vectors.device)
    places = a.new_empty(m, m)
    places[a, b] = places[b, a] = torch.arange(len(a), device=a.device)
    return vectors.index_select(-2, a).mul_(vectors.index_select(-2, b)), places


def _quadratic_form(kernel: CovarianceFunction, observed: Functionals, weights: Tensor) -> Tensor:
    """The sum of `w K wᵀ` over the rows w, without the noise, in O(n²d)."""
    mean = Expansion.of(kernel, None, (observed, weights))
    points = mean.centres.unsqueeze(-3).expand(*weights.shape[:-1], -1, -1)
    values, gradients = mean.at(points, 1)
    assert mean.slopes is not None
    return (mean.weights * values + (mean.slopes.mT * gradients).sum(-1)).sum((-2, -1))


def _precision(kernel: CovarianceFunction) -> Tensor:
    """The diagonal of Λ, as `... x 1 x d`."""
    assert isinstance(kernel, Radial)
    return kernel.rate.squeeze(-1).mT.square()


def _noise_parts(partials: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """p and q in `partials[i, j] = p[i] Λ[j] + q[j]`, which is the noise that the solver allows."""
    by_input = partials.amin(-2, keepdim=True)
    # A ratio of sums, since an idle input's Λ is too small to divide by.
    return (partials - by_input).sum(-1, keepdim=True) / precision.sum(-1, keepdim=True), by_input


def _split(rows: Tensor, n: int, d: int) -> tuple[Tensor, Tensor]:
    """`... x N` entries, as all the values and the `... x n x d` gradients."""
    first, gradients, others = rows.tensor_split([n, n * (1 + d)], -1)
    return torch.cat([first, others], -1), gradients.unflatten(-1, (d, n)).mT


def _joined(values: Tensor, gradients: Tensor) -> Tensor:
    """The inverse of `_split`."""
    first, others = values.tensor_split([gradients.shape[-2]], -1)
    return join([first, gradients.mT.flatten(-2), others], -1, event_dims=1)
