"""The linearised KKT conditions at a solution, on which every sensitivity rests."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcon.batch.decompositions import eigh
from torchcon.batch.rows import choose, indices
from torchcon.batch.sparse import Matrix, dense
from torchcon.batch.tensors import (
    ROUNDING,
    epsilon,
    euclidean_norm,
    finite,
    infinity_norm,
    non_finite_to_zero,
    outer,
    per_row,
    restrict,
    seeded_random_vector,
    times,
    transpose_times,
    true_first,
    weighted_gram,
)
from torchcon.linalg.kkt import factorise_kkt
from torchcon.linalg.minres import minres
from torchcon.linalg.range_space import RangeSpace
from torchcon.model.lifted import lifted_model
from torchcon.model.points import Point
from torchcon.model.torch_model import TorchModel
from torchcon.optimality.active_set import ActiveSet
from torchcon.optimality.faces import Faces

Solve = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_REFINEMENTS, _MOST_PRODUCTS = 3, 2000
_LARGEST_PSEUDOINVERSE, _SINGULAR_POWER = 1500, 0.7
"""Up to this order one is formed. An eigenvalue below this power of the machine precision counts as zero in it."""
_PROBES = 3
"""Without a Jacobian, the length of a constraint's gradient is estimated from its slopes in so many directions."""
_LEAST_CHOLESKY_ENTRIES = 400
"""From so many entries in all the rows' Hessians on, it pays to try whether they are positive definite."""


def active_set_solver(hessian: Matrix, jacobian: Matrix, free: Tensor, used: Tensor) -> tuple[Solve, Tensor]:
    """A solver of the system in the ``free`` variables and the ``used`` constraints, and its singular rows."""
    if not isinstance(hessian, Tensor) or hessian.numel() < _LEAST_CHOLESKY_ENTRIES:
        return _general_solver(hessian, jacobian, free, used)
    factors = RangeSpace.of(hessian, dense(jacobian), free, used)
    rows = indices(~factors.is_sound)
    if len(rows) == len(free):
        return _general_solver(hessian, jacobian, free, used)
    if len(rows) == 0:
        return factors.solve, ~factors.is_sound
    solve_others, singular = _general_solver(hessian[rows], dense(jacobian)[rows], free[rows], used[rows])

    def solve(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        (u, v), (other_u, other_v) = factors.solve(a, b), solve_others(a[rows], b[rows])
        return u.index_copy(0, rows, other_u), v.index_copy(0, rows, other_v)

    return solve, torch.zeros_like(factors.is_sound).index_copy(0, rows, singular)


class LastSolver:
    """``active_set_solver``, which factorises only if the system is not that of the last call."""

    def __init__(self) -> None:
        self._last: tuple[list[Tensor], tuple[Solve, Tensor]] | None = None

    def __call__(self, hessian: Matrix, jacobian: Matrix, free: Tensor, used: Tensor) -> tuple[Solve, Tensor]:
        system = [free, used, *(each if isinstance(each, Tensor) else each.values for each in (hessian, jacobian))]
        if self._last is None or not all(map(torch.equal, system, self._last[0])):
            self._last = system, active_set_solver(hessian, jacobian, free, used)
        return self._last[1]


def _general_solver(
    hessian: Matrix, jacobian: Matrix, free: Tensor, used: Tensor, always_refines: bool = False
) -> tuple[Solve, Tensor]:
    like = hessian if isinstance(hessian, Tensor) else hessian.values
    # A small objective is scaled up, lest its curvature pass for rounding beside the constraints' gradients.
    sizes = infinity_norm(hessian) * free
    size, least = sizes.amax(1, keepdim=True), sizes.where(sizes > 0, torch.inf).amin(1, keepdim=True)
    unit = least.clamp_min(epsilon(size) ** 0.5 * size).clamp_max(1)
    hessian = hessian * (1 / unit).expand_as(free).unsqueeze(2)
    system = factorise_kkt(
        hessian,
        jacobian,
        like.new_zeros(free.shape),
        like.new_zeros(used.shape),
        free=free,
        used=used,
        correct_inertia=False,
    )
    refinements = _REFINEMENTS * (always_refines or bool((system.dual_regularisation > 0).any()))

    def solve(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """Refinement removes the regularisation of dependent constraints."""
        a = a / unit
        u, v = system.solve(a, b)
        for _ in range(refinements):
            du, dv = system.solve(a - times(hessian, u) - transpose_times(jacobian, v), b - times(jacobian, u))
            u, v = u + du, v + dv
        return u, v * unit

    return solve, system.primal_regularisation > 0


class Linearised:
    """The matrix ``[[H, J'], [J, 0]]``, solved in the free variables and the active constraints.

    The user's functions are called here and never again, since what they capture may change before the
    backward pass.
    """

    def __init__(
        self, model: TorchModel, point: Point, multipliers: Tensor, active: ActiveSet, last: LastSolver | None = None
    ) -> None:
        self._last = last or LastSolver()
        self.free, self.used, self.n = active.free, active.constraints, model.n
        self.apply: Solve
        """``(u, v) -> (H u + J'v, J u)``, in all the variables and constraints."""
        self._matrices: tuple[Matrix, Matrix] | None
        self._lifted: tuple[Matrix, Matrix] | None = None
        if point.jacobian is None:
            if model.choices.is_lifted and (lifted := lifted_model(model)) is not None:
                self._lifted, self._m_eq = lifted.linearised(model, point.x, multipliers), model.m_eq
            at, self._matrices, one = model.path.products(point.x), None, per_row(point.x, 1.0)
            along = at.directional(one, multipliers)
            direction = seeded_random_vector(point.x).expand_as(point.x)
            is_finite = finite(along(direction)[0])
            if not is_finite.all():
                at = model.path.products(choose(is_finite, point.x, model.beside(point.x)))
                along = at.directional(one, multipliers)

            def apply(u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
                image, slopes = along(u)
                return image + at.pullback(v), slopes

            slopes = [along(seeded_random_vector(point.x, seed).expand_as(point.x))[1] for seed in range(_PROBES)]
            self.apply, lengths = apply, torch.stack(slopes).square().mean(0).sqrt()
            free_direction = direction * self.free
            curvature = euclidean_norm(along(free_direction)[0] * self.free) / euclidean_norm(free_direction)
        else:
            (H, is_finite), J = model.checked_hessian(point.x, multipliers), point.jacobian
            self._matrices = H, J
            self.apply, lengths = lambda u, v: (times(H, u) + transpose_times(J, v), times(J, u)), infinity_norm(J)
            sizes = infinity_norm(H)
            curvature = torch.where(self.free & (sizes > 0), sizes, torch.inf).amin(1)
        self.curvature = curvature.where((curvature > 0) & curvature.isfinite(), 1.0)
        """The size of a free variable's row of H: the least, or without a matrix a typical one."""
        self.x = choose(is_finite, point.x, model.beside(point.x))
        """The point, or one close by where a second derivative is not finite at the point itself."""
        self.lengths = lengths.where(lengths > 0, 1.0)
        """The size of each constraint's gradient."""

    @property
    def is_factorised(self) -> bool:
        return self._matrices is not None or self._lifted is not None

    def solver(self) -> tuple[Solve, Tensor]:
        """A function that solves the system, and the rows in which it is singular."""
        if self._lifted is not None:
            return self._lifted_solver(*self._lifted)
        if self._matrices is None:
            return self._iterate, per_row(self.lengths, False, torch.bool)
        return self._last(*self._matrices, self.free, self.used)

    def _lifted_solver(self, hessian: Matrix, jacobian: Matrix) -> tuple[Solve, Tensor]:
        """The maps' variables are free, and their equalities hold with no right side.

        A map can magnify the residuals of its equalities, as a running sum does, so the solution is refined.
        """
        count, m_eq = jacobian.shape[2] - self.n, self._m_eq

        def with_maps(vector: Tensor, place: int, value: float) -> Tensor:
            return torch.cat([pad(vector[:, :place], (0, count), value=value), vector[:, place:]], 1)

        solve, singular = _general_solver(
            hessian, jacobian, with_maps(self.free, self.n, True), with_maps(self.used, m_eq, True), always_refines=True
        )

        def as_written(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
            u, v = solve(with_maps(a.double(), self.n, 0), with_maps(b.double(), m_eq, 0))
            return u[:, : self.n].to(a), torch.cat([v[:, :m_eq], v[:, m_eq + count :]], 1).to(b)

        return as_written, singular

    def turned(self, constraints: Tensor) -> Tensor:
        """In the coordinates that this system takes for them."""
        return constraints

    def _iterate(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The scaling gives the Hessian and each constraint's gradient a size of about one."""
        root = self.curvature.sqrt().unsqueeze(1)
        scale = torch.cat([self.free / root, self.used * root / self.lengths], 1)

        def product(vector: Tensor) -> Tensor:
            vector = vector * scale
            return non_finite_to_zero(torch.cat(self.apply(vector[:, : self.n], vector[:, self.n :]), 1)) * scale

        solution = minres(product, torch.cat([a, b], 1) * scale, ROUNDING * epsilon(a), _MOST_PRODUCTS) * scale
        return solution[:, : self.n], solution[:, self.n :]


class ConicLinearised(Linearised):
    """With matrix inequalities, in the coordinates of their ``Faces``. A spring's compliance stands on the diagonal.

    Variables that change nothing, such as the skew part of a symmetrised matrix, are common. So the system is solved
    in the least-squares sense, and only a right side outside its range has no gradient.
    """

    def __init__(self, model: TorchModel, point: Point, multipliers: Tensor, active: ActiveSet, faces: Faces) -> None:
        super().__init__(model, point, multipliers, active)
        self._faces, plain, cones = faces, self.apply, model.cones

        def apply(u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
            top, slopes = plain(u, faces.turned_back(v))
            return top, faces.turned(slopes) - faces.compliances * v

        self.apply, self.used, lengths = apply, cones.filled(self.used, False) | faces.used, cones.pooled(self.lengths)
        # The springs may be all the curvature that there is.
        springs = faces.compliances > 0
        typical = ((lengths.square() / faces.compliances).log().where(springs, 0.0).sum(1) / springs.sum(1)).exp()
        self.curvature = typical.where(springs.any(1) & model.is_quadratic_program, self.curvature).minimum(
            self.curvature
        )
        self.lengths = (lengths.square() + self.curvature.unsqueeze(1) * faces.compliances).sqrt()

    @property
    def is_factorised(self) -> bool:
        return False

    def turned(self, constraints: Tensor) -> Tensor:
        return self._faces.turned(constraints)

    def solver(self) -> tuple[Solve, Tensor]:
        springs, none = self._faces.compliances > 0, per_row(self.lengths, False, torch.bool)
        rigid = true_first(self.used & ~springs)
        if self._matrices is None or self.n + rigid.shape[1] > _LARGEST_PSEUDOINVERSE:
            return self._iterate, none
        stiffness, kept = (1 / self._faces.compliances).where(springs, 0.0), (self.used & ~springs).gather(1, rigid)
        jacobian = self.turned(dense(self._matrices[1]).mT).mT * self.free.unsqueeze(1)
        hessian = restrict(dense(self._matrices[0]), self.free) + weighted_gram(jacobian, stiffness)
        normals = jacobian.take_along_dim(rigid.unsqueeze(2), 1) * kept.unsqueeze(2)
        # Scaling each rigid row by its own length would make a constraint of what is only an error.
        sizes = infinity_norm(hessian).maximum(self.curvature.unsqueeze(1)).rsqrt()
        rows = 1 / self._faces.cones.pooled(infinity_norm(jacobian * sizes.unsqueeze(1))).gather(1, rigid)
        scale = torch.cat([sizes, non_finite_to_zero(rows)], 1)
        matrix = torch.cat([torch.cat([hessian, normals.mT], 2), pad(normals, (0, rigid.shape[1]))], 1)
        values, vectors = eigh(matrix * outer(scale, scale))
        inverses = (1 / values).where(
            values.abs() > epsilon(values) ** _SINGULAR_POWER * infinity_norm(values).unsqueeze(1), 0.0
        )

        def solve(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
            right = torch.cat([a * self.free + transpose_times(jacobian, stiffness * b), b.gather(1, rigid) * kept], 1)
            u, own = (scale * times(vectors, inverses * transpose_times(vectors, scale * right))).tensor_split(
                [self.n], 1
            )
            return u * self.free, (stiffness * (times(jacobian, u) - b)).scatter_add(1, rigid, own * kept)

        return solve, none
