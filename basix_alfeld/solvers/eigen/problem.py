"""Eigenvalue problems."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Complex, Integral
from typing import Any, TypeAlias

import numpy as np
import ufl
from numpy.typing import NDArray

from ...assembly.forms import Form, checked_form, form
from ...conditions.constraints import BoundaryCondition
from ...parallel.exchange import anywhere
from ...parallel.failures import warn_once
from ...scalars import IS_COMPLEX
from ...space.layout import Functions, each
from ..common import constrain, solving, square_form
from ..equations import ReducedMatrix, Symmetry, symmetry_of
from ..multigrid.hierarchy import Multigrid
from ..petsc.options import Options
from ..report import report
from .krylov import Krylov
from .lowest import lowest
from .nearest import as_hermitian, nearest
from .options import LOWEST, NEAREST_ZERO, own_options, set_by_hand
from .pencil import Pencil

Mode: TypeAlias = Functions | tuple[Functions, Functions]  # or real and imaginary parts


class EigenProblem:
    r"""Find u and :math:`\lambda` with :math:`a(u, v) = \lambda m(u, v)` for all v.

    Making one and solving are collective. `a` may have rigid modes, and the forms may have blocks.
    If `m` is indefinite, as in buckling under shear, the positive eigenvalues are found.

    Args:
        a: The stiffness.
        m: The mass, or the geometric stiffness.
        bcs: As for `LinearProblem`, with zero data.
        multigrid: Iterate on the shifted matrix instead of factorising it. That is for the lowest
            modes of problems whose factors do not fit in memory.
        petsc_options: `eps_*` options for `solver`, and `ksp_*` and `pc_*` for the shifted matrix.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: As for `form`.

    Attributes:
        solver: The SLEPc EPS. Its operator is :math:`(a - \sigma m)^{-1} m` on the free DOFs.

    Raises:
        ValueError: As for `LinearProblem`, and for an option that cannot be followed.
        TypeError: As for `LinearProblem`.
        NotImplementedError: As for `form`.

    Example:
        >>> values, modes = ba.EigenProblem(a, u * v * dx, bcs=[clamped]).solve(3)
        >>> values.round(-1)
        array([1300., 5390., 5390.])
    """

    def __init__(
        self,
        a: ufl.Form | Form,
        m: ufl.Form | Form,
        *,
        bcs: Sequence[BoundaryCondition] | None = (),
        multigrid: bool = False,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
    ):
        self.a = square_form(a, "a", form_compiler_options)
        self.m = checked_form(m, 2, "m", form_compiler_options, self.a.function_spaces[1])
        self._constraints = constrain(self.a, [self.m], None, bcs)
        self._stiffness, self._mass = (
            ReducedMatrix(f, self._constraints) for f in (self.a, self.m)
        )
        levels = Multigrid(self._constraints, is_shifted=True) if multigrid else None
        self._multigrid = levels if levels and levels.levels else None
        self._chosen = Options(petsc_options_prefix, petsc_options).chosen()
        self._options = Options(petsc_options_prefix, own_options(self._chosen))
        self._krylov = Krylov(self._constraints, self._options)
        self.solver = self._krylov.eps

    def solve(self, count: int, near: complex | None = None) -> tuple[NDArray, list[Mode]]:
        """Some eigenvalues and their modes. With blocks, each function below is a list of them.

        Args:
            count: How many.
            near: Find those nearest this number. By default they are the lowest or, if a form is
                not symmetric, those of least magnitude.

        Returns:
            The values and the modes. Symmetric forms give real values, ascending, and functions
            with :math:`|m(u, u)| = 1`. Others give complex values, nearest first, and for each a
            pair of functions, its mode's real and imaginary part. These are orthogonal in
            :math:`L^2`, the real part is the larger, and their squared norms add up to 1. On the
            complex build read Hermitian for symmetric, and each pair is one complex function.

        Raises:
            ValueError: For data that is not zero, or more eigenvalues than there are.
            RuntimeError: If the search does not converge.

        Example:
            >>> ba.EigenProblem(a, u * v * dx, bcs=[clamped]).solve(1, near=1e4)[0].round(-2)
            array([11700.])
        """
        if near is not None and not (isinstance(near, Complex) and np.isfinite(near)):
            raise ValueError(f"near must be a finite number or None, not {near!r}.")
        constraints = self._constraints
        if not isinstance(count, Integral) or not 0 < count <= constraints.size:
            raise ValueError(
                f"count must be an integer from 1 to the number of free DOFs, {constraints.size}, "
                f"not {count!r}. Ask for fewer eigenvalues, or refine the mesh."
            )
        with solving("EigenProblem", constraints, self._options, [self.solver]):
            asked = self._asked()
            forms, symmetry = (self._stiffness, self._mass), self._assemble()
            pencil = Pencil(*forms, self._options, symmetry, self._multigrid)
            try:
                values, vectors = _modes(pencil, self._krylov, count, near, asked)
            finally:
                pencil.close()
            self._options.warn_of_unused(constraints.comm)
        write = self._function if pencil.is_hermitian else self._complex_mode
        return values, [write(y, f"mode_{i}") for i, y in enumerate(vectors)]

    def _asked(self) -> set[str]:
        """The names of the user's options, with those that changes to `solver` amount to."""
        by_hand = set_by_hand(self.solver)
        own_options(by_hand)  # which refuses what cannot be followed
        if self.solver.getDimensions()[0] > 1:
            message = "The nev of problem.solver is not used. Give that number to solve(count)."
            warn_once(self._constraints.comm, message)
        return {*self._chosen, *by_hand}

    def _function(self, y: NDArray, name: str) -> Functions:
        functions = self._constraints.layout.create_functions(name)
        self._constraints.layout.write(self._constraints.expand(y), functions)
        return functions

    def _complex_mode(self, y: NDArray, name: str) -> Mode:
        """One with the norm 1, whose real part is the larger and is orthogonal to the other."""
        real, imaginary = (each(self._function(part, name)) for part in (y.real, y.imag))
        rr, ri, ii = (
            form(sum(map(ufl.inner, *pair)) * ufl.dx).scalar().real
            for pair in ((real, real), (real, imaginary), (imaginary, imaginary))
        )
        y = y * np.exp(-0.5j * np.angle(rr - ii + 2j * ri)) / np.sqrt(rr + ii)
        if IS_COMPLEX:
            return self._function(y, name)
        return self._function(y.real, f"{name}_real"), self._function(y.imag, f"{name}_imaginary")

    def _assemble(self) -> Symmetry:
        """Assemble both forms, and give the symmetry that they share."""
        if anywhere(self._constraints.comm, self._constraints.offset().any()):
            raise ValueError(
                "An eigenvalue problem's conditions must have zero data. Leave out their values."
            )
        for matrix in self._stiffness, self._mass:
            matrix.form.check_data()
            matrix.assemble()
        self._stiffness.form.check_stiffness()
        a, m = (symmetry_of(f.matrix, self._constraints) for f in (self._stiffness, self._mass))
        return a & m


def _modes(
    pencil: Pencil, krylov: Krylov, count: int, near: complex | None, asked: set[str]
) -> tuple[NDArray, NDArray]:
    """The values and vectors, by the search that fits. Raises if an option asks for others."""
    nearest_zero = sorted(asked & set(NEAREST_ZERO))
    if near is None and pencil.is_hermitian:
        report(f"the lowest {count} eigenvalue(s) of symmetric forms, by shift and invert")
        modes = lowest(pencil, krylov, count)
        reach = -modes.values[0] - modes.doubt(0)
        if nearest_zero and reach > 0 and (pencil.multigrid or (pencil.below(reach) or 0) > count):
            raise ValueError(
                f"The problem has negative eigenvalues, so {nearest_zero[0]} does not ask for the "
                "lowest, which EigenProblem finds. Leave it out of petsc_options."
            )
        return modes.values[:count], modes.vectors[:count]

    for name in sorted(asked & {LOWEST}) + (nearest_zero if near else []):
        raise ValueError(
            f"This solve finds the eigenvalues nearest {near or 0}, so it cannot follow {name}. "
            "Leave that out of petsc_options."
        )
    report(f"the {count} eigenvalue(s) nearest {near or 0}, by shift and invert")
    found = nearest(pencil, krylov, count, complex(near or 0))
    if pencil.is_hermitian:
        return as_hermitian(pencil, found, count, complex(near or 0))
    return found.values[:count], found.vectors[:count]
