"""Symmetric eigenvalue problems.

SLEPc finds the largest eigenvalues of (a - shift m)^-1 m, away from the modes that are known. A
vector is kept only if it passes the test of an answer. If none does, the shift moves up to the next
eigenvalue. In the end, the pivots of a - shift m must show that none was missed.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from slepc4py import SLEPc

from ..assembly.assemble import checked_form
from ..assembly.forms import Form
from ..mesh.parallel import anywhere
from .modes import Modes
from .pencil import Pencil, Shifted
from .petsc import (
    PETSC_ERRORS,
    Operator,
    Options,
    guarded,
    multiply,
    own_exceptions,
    random_vector,
    shell,
)
from .steps import ACCURATE, CONVERGED, USELESS, Gauge, System
from .system import ReducedMatrix, constrain, is_symmetric

_RESTARTS = 20  # of the Krylov method; if it needs more, a nearer shift is cheaper
_EXTRA_VECTORS = 12  # the least room that its basis has beyond the wanted vectors
_MOST_MOVES = 12  # of the shift, without a new mode; each gains about two digits
_CLEARANCE = 1e-4  # of the shift below the eigenvalues, over their spread
_SLACK = 100  # how much less exact than its solves a vector may be

# Options that ask for what is done anyway, at least if no eigenvalue is negative.
_LOWEST = "eps_smallest_real", "eps_gen_hermitian", "eps_target_real"
_IMPLIED = ("st_type", "sinvert"), ("eps_target", "0"), ("eps_target", "0.0")
_NEAREST_ZERO = "eps_smallest_magnitude", "eps_target_magnitude"
_REFUSED = (
    *("st_", "rg_", "eps_target", "eps_largest", "eps_smallest", "eps_interval", "eps_all"),
    *("eps_nev", "eps_threshold", "eps_hermitian", "eps_bse", "eps_two_sided"),
)


class EigenProblem:
    """Find u and lambda with a(u, v) = lambda m(u, v) for all v.

    Making one and solving are collective. Both forms must be symmetric. `a` may have rigid modes.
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
    """

    def __init__(
        self,
        a: ufl.Form | Form,
        m: ufl.Form | Form,
        *,
        bcs: Sequence[Any] | None = (),
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
    ):
        self.a = checked_form(a, 2, "a", form_compiler_options)
        self.m = checked_form(m, 2, "m", form_compiler_options)
        self._constraints = constrain(self.a, [self.m], None, bcs)
        self._stiffness, self._mass = (
            ReducedMatrix(f, self._constraints) for f in (self.a, self.m)
        )
        chosen = Options(petsc_options_prefix, petsc_options).chosen()
        self._options = Options(petsc_options_prefix, _own_options(chosen))
        self._nearest_zero = [name for name in chosen if name in _NEAREST_ZERO]
        self.solver = SLEPc.EPS().create(self._constraints.comm)
        self.solver.setOptionsPrefix(self._options.prefix)
        self.solver.setTolerances(CONVERGED, _RESTARTS)

    def solve(self, count: int) -> tuple[NDArray, list[fem.Function]]:
        """The lowest eigenvalues, ascending, and their functions, for which m(u, u) = 1."""
        constraints, layout = self._constraints, self._constraints.layout
        layout.macro.check_unmoved()
        if not isinstance(count, Integral) or not 0 < count <= constraints.size:
            raise ValueError(
                f"count must be an integer from 1 to the number of free DOFs, {constraints.size}, "
                f"not {count!r}. Ask for fewer eigenvalues, or refine the mesh."
            )
        pencil = Pencil(self._stiffness, self._mass, self._options)
        with guarded(layout.comm, self.solver):
            self._assemble()
            try:
                modes = self._accurate(pencil, count)
                self._check_nearest_zero(pencil, modes, count)
            finally:
                pencil.destroy()
                self.solver.reset()
        functions = [fem.Function(layout.space, name=f"mode_{i}") for i in range(count)]
        for y, function in zip(modes.vectors, functions, strict=False):
            layout.write(constraints.expand(y), function)
        return modes.values[:count], functions

    def _assemble(self) -> None:
        if anywhere(self._constraints.comm, self._constraints.offset().any()):
            raise ValueError(
                "An eigenvalue problem's conditions must have zero data. Leave out their values."
            )
        for matrix in self._stiffness, self._mass:
            matrix.form.check_data()
            matrix.assemble()
            if not is_symmetric(matrix.matrix, self._constraints):
                raise ValueError(
                    "EigenProblem needs symmetric forms. For others, give SLEPc the matrices of "
                    "assemble_matrix."
                )

    def _accurate(self, pencil: Pencil, count: int) -> Modes:
        """`_lowest`, with a warning or error if the modes are less exact than they should be."""
        shift = pencil.lowest_shift()
        modes = self._lowest(pencil, count, shift)
        # A shift that is all but the first eigenvalue costs the others their digits.
        lower = modes.values[0] - _CLEARANCE * np.ptp(modes.values)
        if modes.error > self._tolerance() and lower < shift and pencil.below(lower) == 0:
            modes = self._lowest(pencil, count, shift := lower)
        if modes.error > self._tolerance():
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

    def _tolerance(self) -> float:
        return float(np.clip(_SLACK * self.solver.getTolerances()[0], ACCURATE, USELESS / _SLACK))

    def _search(self, shifted: Shifted, modes: Modes, wanted: int) -> Iterator[float]:
        """Add up to `wanted` modes from just above the shift, and yield their values."""
        if len(modes) == self._constraints.size or not shifted.is_regular():
            return
        mass, sizes = self._mass.matrix, self._mode_sizes(shifted.system)
        units, errors = self._constraints.by_dof(sizes), [0.0]

        def amplify(y: NDArray) -> NDArray:
            answer = shifted.solve(multiply(mass, modes.deflate(y)))
            errors.append(answer.error)
            return modes.deflate(answer.y)

        start = random_vector(self._constraints, seed=len(modes) + 1)
        vectors = self._dominant(lambda x: amplify(units * x) / units, start, wanted)
        tolerance = np.clip(_SLACK * max(errors), self._tolerance(), USELESS)
        for x in vectors:
            # One more product removes what has no mass, and what the other modes left in it.
            value = modes.offer(
                amplify(units * x), shifted, Gauge(shifted.system, sizes), tolerance
            )
            if value is None:
                return
            yield value

    def _mode_sizes(self, system: System) -> NDArray:
        """The size of each field in a smooth mode with m(u, u) = 1 that is mostly that field."""
        constraints, smooth = self._constraints, system.softest_mode()
        sizes = np.zeros(len(constraints.parts))
        for i, part in enumerate(constraints.parts):
            own = np.zeros_like(smooth)
            own[part] = smooth[part]
            size, momentum = (
                constraints.norms(y)[i] for y in (own, multiply(self._mass.matrix, own))
            )
            sizes[i] = np.sqrt(size / momentum) if momentum else 0
        if not sizes.all():  # a field without mass follows the others
            sizes = np.where(sizes > 0, sizes, system.induced_sizes(sizes))
        sizes = np.where(sizes > 0, sizes, constraints.norms(smooth))
        return np.where(sizes > 0, sizes, 1)  # it has no free DOFs

    def _dominant(self, operator: Operator, start: NDArray, wanted: int) -> list[NDArray]:
        """Vectors for an operator's largest positive eigenvalues, as far as SLEPc converges."""
        eps, mass, size = self.solver, self._mass.matrix, self._constraints.size
        real, imaginary = mass.createVecs()
        real.array[:] = start
        eps.reset()
        eps.setOperators(shell(mass, operator))
        room = int(self._options.get("eps_mpd") or max(wanted, _EXTRA_VECTORS))
        eps.setDimensions(wanted, min(size, wanted + room))
        eps.setInitialSpace([real])
        try:
            with self._options.active(), own_exceptions():
                eps.setFromOptions()
                # These describe the operator, whatever the options say of a and m.
                eps.setProblemType(eps.ProblemType.NHEP)
                eps.setWhichEigenpairs(eps.Which.LARGEST_REAL)
                eps.solve()
        except PETSC_ERRORS as error:
            raise ValueError(
                f"SLEPc cannot work with these options: {self._options.chosen()}. EigenProblem "
                "needs an eps_type for operators that are not Hermitian, such as krylovschur, and "
                "an eps_ncv above count. Leave the others out of petsc_options."
            ) from error
        vectors = []
        for i in range(min(eps.getConverged(), wanted)):
            # Round-off can make a repeated value a complex pair, whose two parts span its vectors.
            value = eps.getEigenpair(i, real, imaginary)
            if value.real > 0:
                vectors.append((imaginary if value.imag < 0 else real).array_r.copy())
        return vectors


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
                "EigenProblem chooses its own shift and finds the lowest `count` eigenvalues of a "
                f"and m, so it cannot follow {name}={value!r}. Leave that out of petsc_options."
            )
        else:
            options[name] = value
    return options
