"""Recognises, from the recorded operations, that the variables are the weights or the inputs of a network."""

from torchcon.trace.replay import slots_in
from torchcon.trace.tape import Tape

_LAYERS = set("mm mv bmm addmm addmv convolution".split())
_RECTIFIERS = set("relu leaky_relu hardtanh hardswish".split())
_ACTIVATIONS = _RECTIFIERS | set("elu celu gelu silu mish softplus tanh sigmoid sin".split())


def has_hidden_layer(tape: Tape) -> bool:
    """Whether some variables weight the activations of a layer that other variables weight.

    A network with fixed weights, whose inputs are the variables, has no such layer.
    """
    if _ACTIVATIONS.isdisjoint(step.name for step in tape.steps):  # This spares a long loop the walk.
        return False
    variables, weighted, activated = {tape.inputs[0].buffer}, set[int](), set[int]()
    for step in tape.steps:
        read, written = ({slot.buffer for slot in slots_in(each)} for each in (step.args, step.outputs))
        is_layer = step.name in _LAYERS and read & variables
        if is_layer and read & activated:
            return True
        if step.name == "clone" and read & variables:
            variables |= written
        if read & activated or (step.name in _ACTIVATIONS and read & weighted):
            activated |= written
        if is_layer or read & weighted:
            weighted |= written
    return False


def has_rectified_layer(tape: Tape) -> bool:
    """Whether x passes through a layer, a rectifier and another layer. Such kinks are many, and bend either way."""
    if _RECTIFIERS.isdisjoint(step.name for step in tape.steps):
        return False
    depths, stages = {tape.inputs[0].buffer: 0}, (_LAYERS, _RECTIFIERS, _LAYERS)
    for step in tape.steps:
        if reached := [depths[slot.buffer] for slot in slots_in(step.args) if slot.buffer in depths]:
            if (depth := max(reached) + (step.name in stages[max(reached)])) == len(stages):
                return True
            depths |= {slot.buffer: depth for slot in step.outputs}
    return False
