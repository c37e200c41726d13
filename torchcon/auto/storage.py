"""The first choice of ``auto``: whether derivatives are held as dense matrices, as sparse ones, or not at all."""

from typing import NamedTuple

from torchcon.auto import costs
from torchcon.auto.costs import FEW_SECONDS, SECOND, SMALL
from torchcon.derivatives.cost import FEW_CONSTRAINTS, prefers_products
from torchcon.linalg.fill import MOST_MULTIPLICATIONS
from torchcon.methods.interior.method import InteriorPoint
from torchcon.model.structure import Structure

INTERIOR_POINT = InteriorPoint()

_QUICK_CONIC_STEP = 2 * SECOND
"""BLAS takes a tenth of a second for it."""


class Storage(NamedTuple):
    name: str
    reason: str
    is_lifted: bool = False
    """Whether the matrices are those of the problem with variables for its narrow maps."""
    later: str = ""
    """The matrices that follow a first try without any."""


def storage_for(problem: Structure, wanted: str) -> Storage:
    """``wanted`` is the option ``structure``."""
    if wanted == "sparse" and problem.has_cones:
        raise ValueError("Matrix inequalities take structure='auto', 'dense' or 'matrix_free', and not 'sparse'.")
    if wanted != "auto":
        return Storage(wanted, "the option structure asks for that")
    if problem.has_cones:
        if costs.conic_step(problem) <= _QUICK_CONIC_STEP:
            return Storage("dense", "the Schur complement of the matrix inequalities is small")
        return Storage("matrix_free", "the Schur complement of the matrix inequalities is large")
    if _lifts(problem):
        return Storage("matrix_free", "its derivatives are sparse once its narrow maps have variables", True)
    if (
        problem.n > SMALL
        and problem.has_sparse_residuals
        and not (_may_fill_in(problem) or objection_to_a_factor(problem))
    ):
        return Storage("sparse", "each residual depends on few variables")
    has_costly_hessian = problem.n + problem.m > SMALL and costs.dense_hessian(problem) > SECOND
    if has_costly_hessian and problem.m <= FEW_CONSTRAINTS and costs.is_training(problem):
        return Storage("matrix_free", "a Hessian would pass through much data for each variable")
    if prefers_products(problem.n, problem.m):
        return Storage("matrix_free", "there are very many variables and few constraints")
    if is_rough(problem):
        return Storage("matrix_free", "second derivatives say little among the kinks of a network")
    if _may_fill_in(problem):
        return Storage("matrix_free", "a sparse factor looks likely to fill in")
    matrices = _matrices_for(problem, has_costly_hessian)
    if matrices.name != "matrix_free" and _may_be_easy(problem, matrices.name):
        reason = f"a few steps with {matrices.name} ones would cost as much as hundreds of gradients"
        return Storage("matrix_free", reason, later=matrices.name)
    return matrices


def _matrices_for(problem: Structure, has_costly_hessian: bool) -> Storage:
    why_not_sparse = "no sparse form would pay"
    is_sparse = INTERIOR_POINT.structure_for(problem.model) == "sparse" or costs.is_sparse_step_cheaper(problem)
    if is_sparse and not (why_not_sparse := objection_to_a_factor(problem)):
        return Storage("sparse", "few entries of the KKT matrix can be nonzero")
    if costs.affords_dense(problem) and not (has_costly_hessian and problem.is_network):
        return Storage("dense", f"they are affordable, and {why_not_sparse}")
    return Storage("matrix_free", f"dense matrices would cost too much, and {why_not_sparse}")


def is_rough(problem: Structure) -> bool:
    return problem.n > SMALL and problem.m <= FEW_CONSTRAINTS and problem.is_rectified and not problem.is_rewriting


def begins_with_products(problem: Structure) -> bool:
    """Sparse matrices may follow."""
    return prefers_products(problem.n, problem.m) or _may_fill_in(problem)


def _may_fill_in(problem: Structure) -> bool:
    return not problem.is_rewriting and costs.may_fill_in(problem)


def _lifts(problem: Structure) -> bool:
    if problem.n <= SMALL or (lifted := problem.lifted) is None:
        return False
    return (lifted.model.is_sparse() or costs.is_sparse_step_cheaper(lifted)) and not objection_to_a_factor(lifted)


def _may_be_easy(problem: Structure, storage: str) -> bool:
    """Whether products would solve a well-conditioned problem in the time of a few steps with such matrices.

    One with many inequalities is not easy, since products find the active ones slowly.
    """
    if problem.n <= SMALL or problem.m_in > FEW_CONSTRAINTS or problem.is_rewriting or problem.is_warm:
        return False
    is_costly = problem.is_traced and costs.passes_for_a_try(problem, storage) > costs.TYPICAL_GRADIENTS
    return is_costly and not (problem.has_kinks or problem.is_network or problem.residual_count)


def objection_to_a_factor(problem: Structure) -> str:
    """It is empty if there is none. With few constraints, products do well, so a factorisation must be quick."""
    limit = FEW_SECONDS if problem.m <= FEW_CONSTRAINTS else MOST_MULTIPLICATIONS
    fill = costs.sparse_factor(problem, limit)
    return "" if fill.is_within(limit) else f"a sparse factor would fill in to {fill.entries:,.0f} entries"
