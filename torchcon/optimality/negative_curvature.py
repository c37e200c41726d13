"""The direction of least curvature along the active constraints, in variables that are measured by their own size."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcon.batch.decompositions import eigh
from torchcon.batch.rows import indices, on_rows
from torchcon.batch.sparse import Matrix, SparseMatrix, dense
from torchcon.batch.tensors import (
    dot,
    epsilon,
    euclidean_norm,
    identity,
    non_finite_to_zero,
    seeded_random_vector,
    times,
    transpose_times,
)
from torchcon.core.clock import check_time
from torchcon.linalg.kkt import KKTSystem, factorise_kkt
from torchcon.linalg.null_space import tangent_basis
from torchcon.optimality.active_set import ActiveSet

_DENSE_VARIABLES = 100
"""Up to this many, even a sparse problem has all its eigenvalues computed."""
_DENSE_ENTRIES = 10**7
_LANCZOS_STEPS = 40
"""The shift may be 30 times too large. So many steps still magnify the wanted vector a millionfold."""


def negative_curvature(hessian: Matrix, jacobian: Matrix, active: ActiveSet, suspect: Tensor) -> Tensor:
    """In the ``suspect`` rows, a direction whose curvature is negative beyond rounding. Elsewhere it is zero."""
    found, (_, m, n) = torch.zeros_like(active.x), jacobian.shape
    if isinstance(hessian, SparseMatrix) and n > _DENSE_VARIABLES:
        return on_rows(suspect, _by_inertia, found, hessian, jacobian, active)
    # This takes several dense matrices for each row, so it takes a few rows at a time.
    for rows in indices(suspect).split(max(1, _DENSE_ENTRIES // (n * (n + m)))):
        chosen = torch.zeros_like(suspect).index_fill(0, rows, True)
        found = on_rows(chosen, _by_eigenvalues, found, hessian, jacobian, active)
    return found


def by_products(product: Callable[[Tensor], Tensor], similar: Matrix, system: KKTSystem, active: ActiveSet) -> Tensor:
    """The same from the Hessian's ``product``, by conjugate gradients on a random right side in its range.

    The ``system`` of a ``similar`` matrix preconditions them, so they soon converge or meet negative curvature.
    """
    sizes, zero = active.x.abs().clamp_min(1), torch.zeros_like(active.constraints, dtype=active.x.dtype)
    residual, found = product(sizes * seeded_random_vector(sizes) * active.free), torch.zeros_like(sizes)
    direction = system.solve(residual, zero, refine=False)[0]
    size = first = dot(residual, direction)
    for _ in range(_LANCZOS_STEPS):
        image, noise = (
            product(direction),
            epsilon(sizes) ** 0.5 * dot(direction.abs(), times(similar.abs(), direction.abs())),
        )
        curvature = dot(direction, image)
        found = direction.where(((curvature < -noise) & (size > 0)).unsqueeze(1), found)
        residual = residual - (size / curvature).unsqueeze(1) * image
        last, preconditioned = size, system.solve(residual, zero, refine=False)[0]
        size = dot(residual, preconditioned)
        size = size.where((curvature > 0) & (last > 0) & (size > epsilon(sizes) ** 0.5 * first), 0.0)
        if not size.any():
            break
        direction = non_finite_to_zero(preconditioned + (size / last).unsqueeze(1) * direction)
    return non_finite_to_zero(found / euclidean_norm(found / sizes).unsqueeze(1))


def _by_eigenvalues(hessian: Matrix, jacobian: Matrix, active: ActiveSet) -> Tensor:
    x, sizes = active.x, active.x.abs().clamp_min(1)
    rows = torch.cat([dense(jacobian) * sizes.unsqueeze(1), identity(x)], 1)
    tangents = tangent_basis(
        rows * non_finite_to_zero(torch.cat([active.constraints, ~active.free], 1) / euclidean_norm(rows)).unsqueeze(2)
    )
    scaled = dense(hessian) * sizes.unsqueeze(1) * sizes.unsqueeze(2)
    values, vectors = eigh(tangents.mT @ scaled @ tangents)
    is_negative = values[:, 0] < -(epsilon(x) ** 0.5) * euclidean_norm(scaled.flatten(1))
    return times(tangents, vectors[:, :, 0]) * sizes * is_negative.unsqueeze(1)


def _by_inertia(hessian: SparseMatrix, jacobian: Matrix, active: ActiveSet) -> Tensor:
    """A Hessian that is only singular has the inertia of a minimum once it is shifted by its rounding."""
    squares = active.x.square().clamp_min(1) * active.free
    noise = (epsilon(squares) * dot(squares, times(hessian.square(), squares))).sqrt().unsqueeze(1)
    shift, zero = noise / squares.clamp_min(1), torch.zeros_like(active.constraints, dtype=squares.dtype)
    system = factorise_kkt(hessian, jacobian, shift, zero, free=active.free, used=active.constraints)
    direction = on_rows(
        system.primal_regularisation > 0, least_curved, torch.zeros_like(shift), system, shift.shape[1], zero.shape[1]
    )
    direction = non_finite_to_zero(direction / euclidean_norm(direction / squares.clamp_min(1).sqrt()).unsqueeze(1))
    return direction * (dot(direction, times(hessian, direction)) < -noise.squeeze(1)).unsqueeze(1)


def least_curved(system: KKTSystem, n: int, m: int) -> Tensor:
    """By Lanczos's method. The ``system`` inverts the shifted Hessian on the tangent space, in ``n`` variables."""
    like, zero = (system.primal_regularisation.new_zeros(len(system.done), size) for size in (n, m))
    basis = like.new_zeros(len(like), _LANCZOS_STEPS, like.shape[1])
    images, vector = torch.zeros_like(basis), system.solve(seeded_random_vector(like).expand_as(like), zero)[0]
    for step in range(_LANCZOS_STEPS):
        check_time()
        length = euclidean_norm(vector)
        for _ in range(2):  # Once is not enough in floating point.
            vector = vector - transpose_times(basis, times(basis, vector))
        is_new = euclidean_norm(vector) > epsilon(like) ** 0.5 * length
        basis[:, step] = non_finite_to_zero(vector * (is_new / euclidean_norm(vector)).unsqueeze(1))
        images[:, step] = vector = non_finite_to_zero(system.solve(basis[:, step], zero)[0])
    projected = basis @ images.mT
    return transpose_times(images, eigh((projected + projected.mT) / 2)[1][:, :, -1])
