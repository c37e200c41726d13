"""Finds the sparse derivatives of the tensor path, and holds them to plain autograd."""

import statistics
from collections.abc import Callable
from dataclasses import replace

import torch

from torchcon.batch.tensors import seeded_random_vector
from torchcon.core.memory import available_memory
from torchcon.derivatives.autograd import Autograd
from torchcon.derivatives.checks import agree
from torchcon.derivatives.colouring import ColouredDerivatives
from torchcon.derivatives.products import AutogradProducts
from torchcon.trace.replay import slots_in, steps_for
from torchcon.trace.tape import Tape, Untraceable

_MANY_ENTRIES, _SAMPLED_ROWS = 10**7, (0.1, 0.3, 0.5, 0.7, 0.9)
"""Of a Jacobian that could have so many entries, the rows at these shares of its height are looked at first."""
_COMPILED_ENTRIES = 20_000
"""From so many on, the quicker factorisation of the kernels is worth loading them."""
_BYTES_FOR_AN_ENTRY = 400
"""The search holds many sets on the way, and sorts them."""


def coloured_derivatives(
    tape: Tape,
    autograd: Autograd,
    at_probe: Callable[[], AutogradProducts],
    budget: int,
    colours: int,
    has_objective: bool,
    may_compile: bool,
) -> ColouredDerivatives:
    """It raises ``Untraceable`` if they have more than about ``budget`` entries, or need more ``colours``."""
    from torchcon.trace.sparsity import find_patterns  # Importing SciPy takes a while.

    is_large = tape.obstacle is None and tape.inputs[0].shape[0] * autograd.outputs > _MANY_ENTRIES
    if is_large and _estimated_entries(at_probe()) > budget:
        raise Untraceable("its derivatives are too dense")
    if not has_objective:
        places = steps_for(tape.steps, slots_in(tape.outputs[1:]))
        tape = replace(tape, steps=[tape.steps[place] for place in places], outputs=[0.0, *tape.outputs[1:]])
    jacobian, hessian = find_patterns(tape, int(min(budget, available_memory() / _BYTES_FOR_AN_ENTRY)))
    if has_objective and not autograd.has_hessian:
        raise Untraceable("it has no second derivatives")
    at = at_probe()
    coloured, weights = (
        ColouredDerivatives(jacobian[1:], hessian, at.x, colours),
        seeded_random_vector(at.constraints)[None],
    )
    if not agree(coloured.jacobian(at, autograd).times(weights, transposed=True), at.pullback(weights)):
        raise Untraceable("its derivatives are not those of its recorded operations")
    is_worth_kernels = may_compile and at.x.is_cpu and jacobian.nnz + hessian.nnz >= _COMPILED_ENTRIES
    coloured.patterns[0].is_compiled = is_worth_kernels
    return coloured


def _estimated_entries(at: AutogradProducts) -> float:
    """A few rows show a dense Jacobian long before the search for its pattern would."""
    m = at.constraints.shape[1]
    places = torch.arange(m, device=at.x.device).unsqueeze(0)
    seeds = ((places == int(share * m)).to(at.x) for share in _SAMPLED_ROWS)
    return m * statistics.median(int(at.pullback(seed).count_nonzero()) for seed in seeds)
