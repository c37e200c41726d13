"""The facts about a problem on which the choice of a method rests."""

from functools import cached_property

from torchcon.batch.sparse import Pattern
from torchcon.derivatives.tensor_path import TensorPath
from torchcon.model.base import Model
from torchcon.model.lifted import lifted_model
from torchcon.model.torch_model import TorchModel
from torchcon.trace.tape import Untraceable


class Structure:
    """Each fact is worked out when it is first asked for, since some take an analysis of the tape."""

    def __init__(self, model: Model) -> None:
        self.model, self._traced = model, model if isinstance(model, TorchModel) else None
        self.n, self.m_eq, self.m_in, self.m = model.n, model.m_eq, model.m - model.m_eq, model.m
        self.storage = model.structure
        """How the derivatives are held at present."""
        self.is_compiled, self.is_on_cpu = model.is_compiled, model.lower.is_cpu
        self.is_warm = model.warm is not None
        self.is_traced = self._traced is not None
        """Whether the functions are torch code, and not NumPy callbacks."""
        self.is_rewriting = model.is_rewriting
        """Whether the problem is a smooth form of one with kinks."""
        self.has_cones = bool(model.cones)
        """Whether there are matrix inequalities."""
        self.activations = model.activations
        """The entries that autograd computes in one call; none on the compiled path."""

    @cached_property
    def constant_entries(self) -> int:
        """The entries of the data through which autograd passes in one call."""
        return self._traced.analysis.tape.constant_entries if self._traced and self.activations else 0

    @cached_property
    def multiplications(self) -> float:
        """Those of the products and factorisations through which autograd passes in one call."""
        return self._traced.analysis.multiplications if self._traced and self.activations else 0

    @property
    def instructions(self) -> int:
        """Those of the scalar graph, with all its derivatives."""
        return self._traced.compiled_path.code.size if self._traced and self.is_compiled else 0

    @cached_property
    def has_free_variables(self) -> bool:
        return bool((self.model.lower < self.model.upper).any(1).all())

    @property
    def is_square(self) -> bool:
        """Whether there is one equality for each variable that its bounds do not fix."""
        return bool(((self.model.lower < self.model.upper).sum(1) == self.m_eq).all())

    @cached_property
    def has_hessian(self) -> bool:
        return self.model.has_hessian

    @cached_property
    def residual_count(self) -> int:
        """It is zero unless the objective is a sum of squares, with a residual that is not linear."""
        return 0 if self.is_rewriting else self.model.residual_count

    @property
    def residual_pairs(self) -> float:
        """The products of two entries in a row of the residuals' Jacobian, as the scalar graph shows them."""
        assert self._traced is not None
        return float(self._traced.compiled_path.code.residual_jacobian.rows.bincount().square().sum()) / 2

    @cached_property
    def has_sparse_residuals(self) -> bool:
        """Whether the Gauss-Newton matrix is sparse, and far cheaper than the Hessian."""
        is_coloured = self._traced is not None and not self.is_rewriting and self._traced.path.has_costly_hessian
        return is_coloured and self.model.is_sparse()

    @property
    def is_system_of_equations(self) -> bool:
        """Whether there is no objective, and at least an equality for each variable."""
        has_objective = self._traced is None or self._traced.analysis.functions.functions["objective"] is not None
        return not (has_objective or self.is_rewriting) and self.m_eq >= self.n

    @cached_property
    def has_kinks(self) -> bool:
        return self.model.has_kinks

    @cached_property
    def is_network(self) -> bool:
        return self.model.is_network

    @cached_property
    def is_rectified(self) -> bool:
        """Whether the variables pass through the kinks of a network, as its weights or as its inputs."""
        return self._traced is not None and self._traced.analysis.is_rectified()

    @cached_property
    def is_quadratic_program(self) -> bool:
        return self.model.is_quadratic_program

    @cached_property
    def lifted(self) -> "Structure | None":
        """That of the problem with variables for its narrow maps, if it has any."""
        model = None if self._traced is None else lifted_model(self._traced)
        return None if model is None else Structure(model)

    @property
    def colours(self) -> int:
        """The backward passes that sparse derivatives take; none on the compiled path."""
        path = self._traced and self._traced.path.unsized
        return path.colours if isinstance(path, TensorPath) else 0

    @cached_property
    def patterns(self) -> tuple[Pattern, Pattern] | None:
        """Those of the Jacobian and the Hessian, if the tape shows sparse ones."""
        found = None if self._traced is None else self._traced.path.patterns(forced=False)
        return None if isinstance(found, Untraceable) else found
