"""A short way back to the feasible set, from a point that is close to it."""

from dataclasses import dataclass

from torch import Tensor

from torchcon.batch.rows import Rows, until_done
from torchcon.batch.tensors import infinity_norm
from torchcon.linalg.dense import least_squares
from torchcon.linalg.kkt import factorise_kkt
from torchcon.model.base import Model, Point

_MOST_CORRECTIONS = 20


@dataclass
class Landing(Rows):
    point: Point
    feasible: Tensor
    done: Tensor


def return_to_feasible(model: Model, x: Tensor, tol: float) -> Landing:
    """Gauss-Newton steps on the violated constraints, shortest in relative terms."""

    def arrive(model: Model, x: Tensor) -> Landing:
        point = model.linearize(x)
        met = (model.signed(point.constraints).abs() <= point.rounding().clamp_min(tol)).all(1)
        usable = point.is_finite()
        return Landing(point, met & usable, met | ~usable | point.matrix_free)

    def correct(model: Model, landing: Landing) -> Landing:
        point = landing.point
        violation = model.signed(point.constraints)
        scale = point.x.abs().clamp_min(1) * ~model.blocked(point.x, -model.pullback(point, violation))
        if model.structure == "sparse":
            used = model.is_equality | (violation > 0)
            system = factorise_kkt(
                None, point.formed_jacobian, point.x.abs().clamp_min(1) ** -2, 0 * violation, free=scale > 0, used=used
            )
            return arrive(model, model.project(point.x + system.solve(0 * scale, -violation)[0]))
        matrix = point.dense_jacobian * scale.unsqueeze(1) * (model.is_equality | (violation > 0)).unsqueeze(2)
        sizes = infinity_norm(matrix)
        sizes = sizes.where(sizes > 0, 1.0)
        step = least_squares(matrix / sizes.unsqueeze(2), -violation / sizes)
        return arrive(model, model.project(point.x + scale * step))

    return until_done(correct, model, arrive(model, x), _MOST_CORRECTIONS)
