"""Recognises, from the recorded operations, that the variables are the weights of a neural network."""

from torchcon.trace.replay import slots_in
from torchcon.trace.tape import Tape

_LAYERS = set("mm mv bmm addmm addmv convolution".split())
_ACTIVATIONS = set("relu leaky_relu hardtanh hardswish elu celu gelu silu mish softplus tanh sigmoid sin".split())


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
