"""A row that has finished goes on stepping with the rows in the other lanes, so its state is set aside until later."""

from torchcon.kernels.compilation import helper, inlined
from torchcon.kernels.lanes import Mask, any_lane, width_of
from torchcon.kernels.vector_operations import copy, copy_where
from torchcon.methods.interior.compiled.arrays import Settings, Shape, Work
from torchcon.methods.interior.compiled.functions import linearize
from torchcon.methods.interior.compiled.residuals import measure


@inlined
def _has_lanes(work: Work) -> bool:
    return width_of(work.counters[0]) > 1


@helper
def set_aside(work: Work, finished: Mask) -> None:
    if any_lane(finished):
        copy_where(finished, work.iterate.whole, work.kept_iterate)
        copy_where(finished, work.counters, work.kept_counters)


@inlined
def resume_counters(work: Work) -> None:
    if _has_lanes(work):
        copy(work.kept_counters, work.counters)


@helper
def resume(shape: Shape, work: Work, settings: Settings) -> None:
    """Return each lane to where it was set aside."""
    if _has_lanes(work):
        copy(work.kept_iterate, work.iterate.whole)
        linearize(shape, work)
        measure(shape.m_eq, work, settings)
        resume_counters(work)
