"""A problem that runs another's tape again, with further variables and constraints after the other's own."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcon.batch.cones import Cones
from torchcon.batch.layout import Layout
from torchcon.model.preparation import Preparation
from torchcon.model.torch_model import TorchModel
from torchcon.problem import Problem
from torchcon.trace.replay import widened

Parameters = dict[str, Tensor]


def inputs_of(model: TorchModel) -> list[Tensor]:
    """The tape's inputs after x."""
    return [widened(each) for each in model.analysis.inputs(model.params, len(model.rows))]


def as_parameters(inputs: Sequence[Tensor]) -> Parameters:
    """The inputs go by their numbers, and other entries by names."""
    return {str(place): each for place, each in enumerate(inputs)}


def as_inputs(parameters: Parameters) -> list[Tensor]:
    return [each for name, each in parameters.items() if name.isdigit()]


class ExtendedModel(TorchModel):
    """It counts on the meter of the model as ``written``, and its rows have the same numbers."""

    def __init__(
        self,
        problem: Problem,
        written: TorchModel,
        variables: Tensor,
        bounds: tuple[Tensor, Tensor],
        parameters: Parameters,
        codegen: bool | str,
        groups: Sequence[int],
    ) -> None:
        """The further variables come in ``groups`` of these lengths."""
        preparation = written.analysis.once((problem, Preparation), Preparation) if written.is_prepared else None
        assert not isinstance(preparation, Exception)
        layout = Layout("x", variables, 1)
        super().__init__(problem, layout, variables, bounds, parameters or None, written.meter, codegen, preparation)
        self.rows, self.written_counts = written.rows, (written.m_eq, written.m)
        self.groups = [*written.groups, *groups]
        self.cones = Cones([*written.cones.shifted(self.m_eq - written.m_eq).groups, *self.cones.groups])

    def padded(self, sizes: Tensor | None) -> Tensor | None:
        """An ``x_scale`` that leaves the sizes of the further variables open."""
        if sizes is None:
            return None
        return torch.nn.functional.pad(sizes.to(self.lower), (0, self.n - sizes.shape[1]), value=torch.nan)

    def written_constraints(self, stacked: Tensor) -> Tensor:
        """The entries for the constraints as written."""
        m_eq, m = self.written_counts
        return torch.cat([stacked[:, :m_eq], stacked[:, self.m_eq : self.m_eq + m - m_eq]], 1)
