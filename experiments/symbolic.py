"""A problem's functions as CasADi expressions, so that IPOPT can take any that has a scalar graph.

Only the values are translated. CasADi finds their derivatives itself.
"""

import operator
from functools import partial
from typing import Any

import casadi as ca

import torchcon
from torchcon.model.build import build_model
from torchcon.trace.graph import operations as ops
from torchcon.trace.graph.program import Program

_UNARY = "sqrt exp log sin cos tan tanh expm1 log1p asin acos atan sinh cosh asinh acosh atanh sign floor erf"
_OPERATIONS = {
    getattr(ops, name.upper()): partial(lambda own, a, _: own(a), getattr(ca, name)) for name in _UNARY.split()
} | {
    ops.ADD: operator.add,
    ops.SUB: operator.sub,
    ops.MUL: operator.mul,
    ops.DIV: operator.truediv,
    ops.POW: ca.power,
    ops.ATAN2: ca.atan2,
    ops.LESS: operator.lt,
    ops.LESS_EQUAL: operator.le,
    ops.EQUAL: ca.eq,
    ops.NEG: lambda a, _: -a,
    ops.ABS: lambda a, _: ca.fabs(a),
    ops.KEEP: lambda mask, value: ca.if_else(mask, value, 0),
}


def expressions(problem: torchcon.Problem, x0: Any, params: Any = None) -> tuple[Any, Any, list, list, list]:
    """x, the objective, the equalities, the inequalities and the parameters, as ``workload_peers.Ipopt`` takes them."""
    model, _ = build_model(problem, x0, params, False, None, True)
    x, p = ca.SX.sym("x", model.n), ca.SX.sym("p", model.analysis.flat_parameters(model.params, 1).shape[1])
    code = model.compiled_path.code
    objective, *constraints = _outputs(code.values, x.elements() + _outputs(code.parameter_terms, p.elements()))
    return x, ca.SX(objective), constraints[: model.m_eq], constraints[model.m_eq :], [p]


def _outputs(program: Program, inputs: list) -> list:
    registers = inputs + program.new_registers().tolist()[len(inputs) :]
    for op, left, right, result in zip(*(column.tolist() for column in program.code), strict=True):
        registers[result] = _OPERATIONS[op](registers[left], registers[right])
    return [registers[each] for each in program.outputs]
