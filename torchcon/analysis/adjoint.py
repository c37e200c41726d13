"""The linearised KKT conditions at a solution, on which every sensitivity rests."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcon.analysis.active_set import ActiveSet
from torchcon.batch.sparse import Matrix
from torchcon.batch.tensors import ROUNDING_MARGIN, infinity_norm, non_finite_to_zero, per_row, times, transpose_times
from torchcon.linalg.kkt import factorise_kkt
from torchcon.model.base import Point
from torchcon.model.scaled import estimated_lengths
from torchcon.model.torch_model import TorchModel

_REFINEMENTS, _MOST_PRODUCTS = 3, 2000


class Linearised:
    """The matrix ``[[H, J'], [J, 0]]``, solved in the free variables and the active constraints.

    The user's functions are called here and never again, since what they capture may change before the
    backward pass.
    """

    def __init__(self, model: TorchModel, point: Point, multipliers: Tensor, active: ActiveSet) -> None:
        self.free, self.used, self.n = active.free, active.constraints, model.n
        self.apply: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
        """``(u, v) -> (H u + J'v, J u)``, in all the variables and constraints."""
        self._matrices: tuple[Matrix, Matrix] | None
        if point.jacobian is None:
            at, self._matrices = model.path.products(point.x), None
            along = at.directional(per_row(point.x, 1.0), multipliers)

            def apply(u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
                image, slopes = along(u)
                return image + at.pullback(v), slopes

            self.apply, lengths = apply, estimated_lengths(model, point.x)
        else:
            H, J = self._matrices = model.hessian(point.x, multipliers), point.jacobian
            self.apply, lengths = lambda u, v: (times(H, u) + transpose_times(J, v), times(J, u)), infinity_norm(J)
        self.lengths = lengths.where(lengths > 0, 1.0)
        """The size of each constraint's gradient."""

    @property
    def is_factorised(self) -> bool:
        return self._matrices is not None

    def solver(self) -> tuple[Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], Tensor]:
        """A function that solves the system, and the rows in which it is singular."""
        if self._matrices is None:
            return self._iterate, per_row(self.lengths, False, torch.bool)
        zeros = torch.zeros_like(self.free, dtype=self.lengths.dtype), torch.zeros_like(self.lengths)
        system = factorise_kkt(*self._matrices, *zeros, free=self.free, used=self.used, correct_inertia=False)

        def refined(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
            """Refinement removes the regularisation of dependent constraints."""
            u, v = system.solve(a, b)
            for _ in range(_REFINEMENTS * bool((system.dual_regularisation > 0).any())):
                top, bottom = self.apply(u, v)
                du, dv = system.solve(a - top, b - bottom)
                u, v = u + du, v + dv
            return u, v

        return refined, system.primal_regularisation > 0

    def _iterate(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        from scipy.sparse.linalg import LinearOperator, minres  # Importing SciPy takes a while.

        scale = torch.cat([self.free, self.used / self.lengths], 1).to(a)

        def product(flat: object) -> object:
            vector = torch.as_tensor(flat).to(a).view_as(scale) * scale
            return (
                (non_finite_to_zero(torch.cat(self.apply(vector[:, : self.n], vector[:, self.n :]), 1)) * scale)
                .cpu()
                .numpy()
                .ravel()
            )

        right = (torch.cat([a, b], 1) * scale).cpu().numpy().ravel()
        operator = LinearOperator((len(right), len(right)), product, dtype=right.dtype)
        found = minres(operator, right, rtol=ROUNDING_MARGIN * torch.finfo(a.dtype).eps, maxiter=_MOST_PRODUCTS)[0]
        solution = torch.as_tensor(found).to(a).view_as(scale) * scale
        return solution[:, : self.n], solution[:, self.n :]
