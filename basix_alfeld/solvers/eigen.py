"""Eigenvalue problems, and the search for the lowest values of symmetric ones.

SLEPc finds the largest eigenvalues of (a - shift m)^-1 m, away from the modes that are known. A
vector is kept only if it passes the test of an answer. If none does, the shift moves up to the next
eigenvalue. In the end, the pivots of a - shift m must show that none was missed.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from numbers import Complex, Integral
from typing import Any, TypeAlias

import numpy as np
import ufl
from numpy.typing import NDArray

from ..assembly.forms import Form, checked_form, form
from ..conditions.constraints import BoundaryCondition
from ..parallel.exchange import anywhere
from ..space.layout import Functions, each
from .krylov import SLACK, Krylov
from .modes import Modes
from .nearest import as_real, nearest
from .pencil import Pencil, Shifted
from .petsc import (
    Options,
    guarded,
    multiply,
    random_vector,
)
from .steps import USELESS, Gauge
from .system import ReducedMatrix, constrain, is_symmetric, square_form

_MOST_MOVES = 12  # of the shift, without a new mode; each gains about two digits
_CLEARANCE = 1e-4  # of the shift below the eigenvalues, over their spread

# Options that ask for what is done anyway, at least if no eigenvalue is negative.
_LOWEST = "eps_smallest_real", "eps_gen_hermitian", "eps_target_real"
_IMPLIED = ("st_type", "sinvert"), ("eps_target", "0"), ("eps_target", "0.0")
_NEAREST_ZERO = "eps_smallest_magnitude", "eps_target_magnitude"
_REFUSED = (
    *("st_", "rg_", "eps_target", "eps_largest", "eps_smallest", "eps_interval", "eps_all"),
    *("eps_nev", "eps_threshold", "eps_hermitian", "eps_bse", "eps_two_sided"),
)


Mode: TypeAlias = Functions | tuple[Functions, Functions]  # or real and imaginary parts


class EigenProblem:
    """Find u and lambda with a(u, v) = lambda m(u, v) for all v.

    Making one and solving are collective. `a` may have rigid modes, and the forms may have blocks.
    If `m` is indefinite, as in buckling under shear, the positive eigenvalues are found.

    Args:
        a: The stiffness.
        m: The mass, or the geometric stiffness.
        bcs: As for `LinearProblem`, with zero data.
        petsc_options: `eps_*` options for `solver`, and `ksp_*` and `pc_*` for the shifted matrix.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: As for `form`.

    Attributes:
        solver: The SLEPc EPS. Its operator is (a - shift m)^-1 m on the free DOFs.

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
        chosen = Options(petsc_options_prefix, petsc_options).chosen()
        self._options = Options(petsc_options_prefix, _own_options(chosen))
        self._nearest_zero = [name for name in chosen if name in _NEAREST_ZERO]
        self._lowest_options = [name for name in chosen if name == "eps_smallest_real"]
        self._krylov = Krylov(self._mass, self._options)
        self.solver = self._krylov.eps

    def solve(self, count: int, near: complex | None = None) -> tuple[NDArray, list[Mode]]:
        """Some eigenvalues and their modes. With blocks, each function below is a list of them.

        Args:
            count: How many.
            near: Find those nearest this number. By default they are the lowest or, if a form is
                not symmetric, those of least magnitude.

        Returns:
            The values and the modes. Symmetric forms give real values, ascending, and functions
            with m(u, u) = 1 or -1. Others give complex values, nearest first, and for each a pair
            of functions, its mode's real and imaginary part. These are orthogonal in L2, the real
            part is the larger, and their squared norms add up to 1.

        Raises:
            ValueError: For data that is not zero, or more eigenvalues than there are.
            RuntimeError: If the search does not converge.

        Example:
            >>> ba.EigenProblem(a, u * v * dx, bcs=[clamped]).solve(1, near=1e4)[0].round(-2)
            array([11700.])
        """
        if near is not None and not (isinstance(near, Complex) and np.isfinite(near)):
            raise ValueError(f"near must be a finite number or None, not {near!r}.")
        constraints, layout = self._constraints, self._constraints.layout
        layout.macro.check_unmoved()
        if not isinstance(count, Integral) or not 0 < count <= constraints.size:
            raise ValueError(
                f"count must be an integer from 1 to the number of free DOFs, {constraints.size}, "
                f"not {count!r}. Ask for fewer eigenvalues, or refine the mesh."
            )
        pencil = Pencil(self._stiffness, self._mass, self._options)
        with guarded(layout.comm, self.solver):
            pencil.is_symmetric = self._assemble()
            try:
                values, vectors = self._modes(pencil, count, near)
            finally:
                pencil.destroy()
                self.solver.reset()
        write = self._function if pencil.is_symmetric else self._complex_pair
        return values, [write(y, f"mode_{i}") for i, y in enumerate(vectors)]

    def _modes(self, pencil: Pencil, count: int, near: complex | None) -> tuple[NDArray, NDArray]:
        if near is None and pencil.is_symmetric:
            modes = self._accurate(pencil, count)
            self._check_nearest_zero(pencil, modes, count)
            return modes.values[:count], modes.vectors[:count]
        for name in self._lowest_options + (self._nearest_zero if near else []):
            raise ValueError(
                f"This solve finds the eigenvalues nearest {near or 0}, so it cannot follow "
                f"{name}. Leave that out of petsc_options."
            )
        found = nearest(pencil, self._krylov, count, complex(near or 0))
        if pencil.is_symmetric:
            return as_real(pencil, found, count, complex(near or 0))
        return found.values[:count], found.vectors[:count]

    def _function(self, y: NDArray, name: str) -> Functions:
        functions = self._constraints.layout.create_functions(name)
        self._constraints.layout.write(self._constraints.expand(y), functions)
        return functions

    def _complex_pair(self, y: NDArray, name: str) -> tuple[Functions, Functions]:
        real, imaginary = (each(self._function(part, name)) for part in (y.real, y.imag))
        rr, ri, ii = (
            form(sum(map(ufl.inner, *pair)) * ufl.dx).scalar()
            for pair in ((real, real), (real, imaginary), (imaginary, imaginary))
        )
        y = y * np.exp(-0.5j * np.angle(rr - ii + 2j * ri)) / np.sqrt(rr + ii)
        return self._function(y.real, f"{name}_real"), self._function(y.imag, f"{name}_imaginary")

    def _assemble(self) -> bool:
        """Returns whether both forms are symmetric."""
        if anywhere(self._constraints.comm, self._constraints.offset().any()):
            raise ValueError(
                "An eigenvalue problem's conditions must have zero data. Leave out their values."
            )
        for matrix in self._stiffness, self._mass:
            matrix.form.check_data()
            matrix.assemble()
        return all(is_symmetric(m.matrix, self._constraints) for m in (self._stiffness, self._mass))

    def _accurate(self, pencil: Pencil, count: int) -> Modes:
        """`_lowest`, with a warning or error if the modes are less exact than they should be."""
        shift = pencil.lowest_shift()
        modes = self._lowest(pencil, count, shift)
        # A shift that is all but the first eigenvalue costs the others their digits.
        lower = modes.values[0] - _CLEARANCE * np.ptp(modes.values)
        if modes.error > self._krylov.tolerance and lower < shift and pencil.below(lower) == 0:
            modes = self._lowest(pencil, count, shift := lower)
        if modes.error > self._krylov.tolerance:
            pencil.at(shift, counting=True).linear.judge(modes.error)
        return modes

    def _lowest(self, pencil: Pencil, count: int, shift: float) -> Modes:
        """At least `count` modes, of which the first `count` are the lowest."""
        modes, moves, reach = Modes(pencil), 0, 0.0
        lowest_shift = shift
        while moves <= _MOST_MOVES:
            last = modes.values[count - 1] - modes.doubt(count - 1) if len(modes) >= count else None
            new = list(self._search(pencil.at(shift), modes, max(count - len(modes), 1)))
            # A Krylov space holds one vector of a repeated value, so search until none is lower.
            if last is None or min(new, default=last) < last:
                if new:
                    continue
            elif self._is_complete(pencil, modes, count, lowest_shift):
                return modes
            else:
                modes, shift = Modes(pencil), lowest_shift

            reach = reach or max(abs(shift), pencil.scale)
            nearer = pencil.approach(shift, len(modes), reach)
            if nearer is None:
                raise ValueError(
                    f"The problem has fewer than {count} finite eigenvalues with m(u, u) > 0. "
                    "Ask for fewer, or check the sign of m."
                )
            reach, shift, moves = abs(nearer - shift) / 16, nearer, moves + 1
            lowest_shift = lowest_shift if len(modes) else shift
        raise RuntimeError(
            f"The eigensolver did not converge, with {len(modes)} of {count} eigenvalues found. "
            "There may be no more finite ones with m(u, u) > 0, or a and m may both be indefinite. "
            "Check the sign of m. Then ask for fewer, or raise eps_max_it or eps_ncv in "
            f"petsc_options.{pencil.at(shift).linear.thin_cell_hint()}"
        )

    def _is_complete(self, pencil: Pencil, modes: Modes, count: int, shift: float) -> bool:
        """Whether the pivots bear out that no eigenvalue lies below the last, but those found."""
        modes.separate(shift)
        limit = modes.values[count - 1] - max(map(modes.doubt, range(count)))
        return (pencil.below(limit) or 0) <= np.searchsorted(modes.values, modes.values[count - 1])

    def _check_nearest_zero(self, pencil: Pencil, modes: Modes, count: int) -> None:
        """Raise if an option asks for the eigenvalues nearest zero, and the lowest are not."""
        reach = -modes.values[0] - modes.doubt(0)
        if self._nearest_zero and reach > 0 and (pencil.below(reach) or 0) > count:
            raise ValueError(
                f"The problem has negative eigenvalues, so {self._nearest_zero[0]} does not ask "
                "for the lowest, which EigenProblem finds. Leave it out of petsc_options."
            )

    def _search(self, shifted: Shifted, modes: Modes, wanted: int) -> Iterator[float]:
        """Add up to `wanted` modes from just above the shift, and yield their values."""
        if len(modes) == self._constraints.size or not shifted.is_regular():
            return
        mass, sizes = self._mass.matrix, self._krylov.mode_sizes(shifted.system)
        units, errors = self._constraints.by_dof(sizes), [0.0]

        def amplify(y: NDArray) -> NDArray:
            answer = shifted.solve(multiply(mass, modes.deflate(y)))
            errors.append(answer.error)
            return modes.deflate(answer.y)

        start = random_vector(self._constraints, seed=len(modes) + 1)
        vectors = self._krylov.highest(lambda x: amplify(units * x) / units, start, wanted)
        tolerance = np.clip(SLACK * max(errors), self._krylov.tolerance, USELESS)
        for x in vectors:
            # One more product removes what has no mass, and what the other modes left in it.
            value = modes.offer(
                amplify(units * x), shifted, Gauge(shifted.system, sizes), tolerance
            )
            if value is None:
                return
            yield value


def _own_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Options that were written for SLEPc's own shift and invert, for ours."""
    options = {}
    for name, value in given.items():
        is_implied = (name, str(value)) in _IMPLIED
        if name.startswith(("st_ksp_", "st_pc_", "st_mat_")):
            options[name.removeprefix("st_")] = value
        elif is_implied or name in _LOWEST + _NEAREST_ZERO:
            continue
        elif name.startswith(_REFUSED):
            raise ValueError(
                "EigenProblem chooses its own shift and part of the spectrum, so it cannot follow "
                f"{name}={value!r}. Leave that out of petsc_options, or use solve(near=...)."
            )
        else:
            options[name] = value
    return options
