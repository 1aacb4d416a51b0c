"""The pair of forms a and m, its solver at each shift, and where to put the shift.

If the forms are symmetric, a - shift m gains a negative pivot as the shift passes an eigenvalue
with m(u, u) > 0 (Sylvester). Multipliers and other fields without mass add a fixed number, which
is the least at any shift. So pivots count eigenvalues. Other forms use only `at` and the scales.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from ...assembly.interpolate import interpolate
from ...parallel.failures import warn_once
from ...reference.mapping import generic_axes
from ...scalars import IS_COMPLEX
from ...space.layout import each
from ..equations import ReducedMatrix, Symmetry
from ..errors import SINGULAR, SingularError, thin_cell_hint
from ..multigrid.hierarchy import Multigrid
from ..petsc.ksp import direct_options
from ..petsc.operators import add_to_diagonal, multiply, random_vector
from ..petsc.options import Options
from .shifted import WITHOUT_PIVOTING, Shifted, factorised, negative_pivots

_STRIDE = 100  # from one trial shift to the next
_BISECTIONS = 7  # which bring a shift about one stride nearer to an eigenvalue
_RANGE = 1e15  # of the eigenvalues that double precision can tell from zero and from infinity
_MASS_ROUND_OFF = 1e-12  # what may make a singular m look indefinite, with room to spare
_FINE_TRIALS = 2.0 ** np.array(sorted(range(-24, 9), key=abs))  # of the scale, nearest first
_NO_COUNT = (
    "which counts the lowest eigenvalues on the complex build. Ask for those nearest a number, as "
    "in solve(count, near=0)."
)


class _Trial(NamedTuple):
    negative: float  # pivots
    is_doubtful: bool  # whether round-off may have changed a pivot's sign
    shift: float


class Pencil:
    """It keeps one factorisation at a time. Calls are collective.

    Args:
        a, m: The assembled forms.
        options: The user's, for the solves. Counting pivots needs MUMPS's Cholesky in any case.
        symmetry: What both forms have.
        multigrid: Levels to use in the place of factors. They count eigenvalues only below all.
    """

    def __init__(
        self,
        a: ReducedMatrix,
        m: ReducedMatrix,
        options: Options,
        symmetry: Symmetry,
        multigrid: Multigrid | None,
    ):
        self.a, self.m, self.constraints, self.multigrid = a, m, a.constraints, multigrid
        self._options, self._fixed_pivots = options, 0
        self.is_hermitian, self.is_real = symmetry.is_hermitian, all(symmetry)
        self._latest: Shifted | None = None
        is_default = not any(map(options.get, ("pc_type", "pc_factor_mat_solver_type")))
        if IS_COMPLEX:
            prefix = "mg_coarse_" if multigrid else ""
            self._counting = Options(None, {prefix + k: v for k, v in WITHOUT_PIVOTING.items()})
        elif multigrid or (is_default and PETSc.Sys.hasExternalPackage("mumps")):
            self._counting = options
        else:
            direct = direct_options(True, self.constraints.layout.macro.tdim)
            self._counting = Options(None, direct | {"pc_type": "cholesky"})
        for prefix in "", "mg_coarse_":  # so that MUMPS counts every pivot
            self._counting.defaults[f"{prefix}mat_mumps_icntl_13"] = 1

    def at(self, shift: Any, counting: bool = False) -> Shifted:
        """The solver at a shift. It is valid until the next call."""
        options, latest = self._counting if counting else self._options, self._latest
        if latest is None or (latest.shift, latest.solver.options) != (shift, options):
            self.close()
            symmetry = Symmetry(True, True) if self.is_real and not shift.imag else None
            latest = self._latest = Shifted(
                self.a, self.m, shift, options, symmetry, self.multigrid
            )
        return latest

    def close(self) -> None:
        """Free the latest factorisation."""
        if self._latest:
            self._latest.solver.close()
        self._latest = None

    def below(self, shift: float) -> int | None:
        """How many eigenvalues lie below a shift, or None if in doubt. After `lowest_shift`."""
        negative = negative_pivots(self.at(shift, counting=True).solver)
        return None if negative is None else negative - self._fixed_pivots

    def lowest_shift(self) -> float:
        """A shift below every eigenvalue that has m(u, u) > 0."""
        if self.multigrid and self.multigrid.is_split:
            raise NotImplementedError(
                "With ordinary fields, multigrid cannot tell which eigenvalues are the lowest. Ask "
                "for those nearest a number, as in solve(count, near=0), or leave multigrid out."
            )
        if IS_COMPLEX and not PETSc.Sys.hasExternalPackage("superlu_dist"):
            raise NotImplementedError(f"This complex PETSc lacks SuperLU_DIST, {_NO_COUNT}")
        best = _Trial(np.inf, True, 0.0)
        for shift in self._trial_shifts():
            best = self._better(best, shift)
            if best.negative == 0 and (shift or not best.is_doubtful):
                break
        if best.negative == np.inf and self.multigrid:
            raise ValueError(
                "Multigrid found no shift that makes a - shift m positive definite. Leave out "
                "multigrid=True, or any options that replace its smoother or its coarse solver."
            )
        if best.negative == np.inf and IS_COMPLEX:
            raise SingularError(
                "a and m have a common null space, or a multiplier. That defeats SuperLU_DIST, "
                + _NO_COUNT
            )
        if best.negative == np.inf:
            hint = thin_cell_hint(self.constraints)
            raise SingularError(f"a and m have a common null space. {SINGULAR}{hint}")
        if best.negative and self._mass_is_indefinite():
            best = self._between_the_signs(best)
        self._fixed_pivots, best_shift = int(best.negative), best.shift
        if best_shift > 0 and (count := self.below(best_shift * _FINE_TRIALS.min())):
            message = (
                f"{count} positive eigenvalue(s) below {best_shift:.3g} have m(u, u) < 0, since a "
                "is not positive definite, and are left out. To get them, solve with -m."
            )
            warn_once(self.constraints.comm, message)
        has_overshot = best_shift < 0 and best_shift < -self.scale
        return (has_overshot and self.approach(best_shift, 0, -best_shift)) or best_shift

    def _better(self, best: _Trial, shift: float) -> _Trial:
        """The trial of this shift, if it is regular and has fewer or surer negative pivots."""
        shifted = self.at(shift, counting=True)
        negative = negative_pivots(shifted.solver)
        if negative is None or (negative, False) >= best[:2] or not shifted.is_regular():
            return best
        trial = _Trial(negative, not shifted.system.is_faithful, shift)
        return trial if trial[:2] < best[:2] else best

    def _mass_is_indefinite(self) -> bool:
        constraints, matrix = self.constraints, self.m.matrix.copy()
        sizes = np.ones(len(constraints.parts))
        for i, x in enumerate(self._by_field()):
            if size := constraints.norms(multiply(matrix, x))[i]:
                sizes[i] = size / constraints.norms(x)[i]
        add_to_diagonal(matrix, _MASS_ROUND_OFF * constraints.by_dof(sizes))
        self.close()
        solver = factorised(matrix, self.m, self._counting, None, "to see whether m is definite")
        return negative_pivots(solver) != 0

    def _by_field(self) -> Iterator[NDArray]:
        """For each field, a vector that is random in it and zero in the others."""
        return self.constraints.by_field(random_vector(self.constraints))

    def _between_the_signs(self, best: _Trial) -> _Trial:
        """For an indefinite m, a shift above the eigenvalues with m(u, u) < 0 and below the others.

        Only multipliers may have negative pivots there.
        """
        constraints, multipliers = self.constraints, 0
        for x, part in zip(self._by_field(), constraints.parts, strict=True):
            energy = constraints.comm.allreduce(x @ multiply(self.a.matrix, x).real)
            if energy <= 0 and not constraints.norms(multiply(self.m.matrix, x)).any():
                multipliers += constraints.comm.allreduce(part.stop - part.start)
        for factor in _FINE_TRIALS:
            if best.negative <= multipliers:
                return best
            best = self._better(self._better(best, factor * self.scale), -factor * self.scale)
        raise ValueError(
            "m is indefinite and a is not positive definite, and no shift was found that makes "
            "a - shift m positive definite, so eigenvalues could be missed or complex. Remove the "
            "rigid modes with supports, or lower the preload in a."
        )

    def _trial_shifts(self) -> Iterator[float]:
        yield 0.0
        shift = -self.scale
        while -shift < _STRIDE * max(_RANGE * self.scale / _STRIDE, *self.stiffest):
            yield shift
            shift *= _STRIDE

    def approach(self, shift: float, found: int, reach: float) -> float | None:
        """A shift just below the eigenvalue after the `found` lowest, or None if there is none.

        The search starts at `shift`, which is below that eigenvalue, with a step of `reach`.
        """

        def is_below(trial: float) -> bool:
            count = self.below(trial)
            return count is not None and count <= found

        low, limit = shift, _RANGE * max(reach, self.scale, *self.stiffest / _RANGE * _STRIDE)
        while is_below(low + reach):
            low, reach = low + reach, _STRIDE * reach
            if reach > _STRIDE * limit:
                return None
        for _ in range(_BISECTIONS):
            reach /= 2
            low += reach * is_below(low + reach)
        return low - reach  # `low` itself may be all but the eigenvalue

    @cached_property
    def stiffest(self) -> NDArray:
        """For each field, about its largest eigenvalue. Zero if it lacks stiffness or mass."""
        norms, ratios = self.constraints.norms, []
        for i, x in enumerate(self._by_field()):
            a, m = (norms(multiply(form.matrix, x))[i] for form in (self.a, self.m))
            ratios.append(a / m if m else 0.0)
        return np.array(ratios)

    @cached_property
    def scale(self) -> float:
        """About the lowest eigenvalue that is not zero: that of half a wave across the domain."""
        layout = self.constraints.layout
        macro, waves = layout.macro, layout.create_functions()
        direction = generic_axes(macro.tdim)[0] / macro.width
        if len(macro.periods):  # a whole wave, since half would jump
            direction = 2 * np.linalg.pinv(macro.periods)[:, 0]
        x = ufl.SpatialCoordinate(layout.spaces[0].mesh)
        phase = ufl.dot(x, ufl.as_vector((np.pi * direction).tolist()))
        for wave in each(waves):
            ones = ufl.as_tensor(np.ones(wave.ufl_shape).tolist()) if wave.ufl_shape else 1
            interpolate(wave, ufl.cos(phase) * ones)
        dofs, quotients = layout.read(waves), []
        for part, stiffest in zip(layout.parts, self.stiffest, strict=True):
            own = np.zeros_like(dofs)
            own[part] = dofs[part]
            a, m = (
                layout.comm.allreduce(np.vdot(own, f.form.vector(trial=own)))
                for f in (self.a, self.m)
            )
            if stiffest:  # the wave's energy may cancel in either form
                quotients.append(np.clip(abs(a / m) if m else np.inf, stiffest / _RANGE, stiffest))
        # Not a round number, which would often be an eigenvalue too.
        return float(min(quotients, default=1.0)) * np.pi / 3
