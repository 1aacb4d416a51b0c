"""Functions of the mesh that was split, as functions of the split mesh."""

from __future__ import annotations

from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from ..mesh.macro import Ancestry, MacroMesh
from ..parallel.exchange import anywhere
from ..parallel.failures import together
from ..space.points import Rule


def parent_level(macro: MacroMesh, domain: Any) -> Ancestry | None:
    """The mesh of the ancestry whose parent has this UFL domain, if there is one."""
    return next((a for a in macro.ancestors() if a.macro.parent.ufl_domain() is domain), None)


def unmixed(function: fem.Function) -> list[fem.Function]:
    """The parts of a mixed function, as DOLFINx can evaluate and interpolate them."""
    if not function.ufl_element().is_mixed:
        return [function]
    return [leaf for part in function.split() for leaf in unmixed(part)]


class ParentFunction:
    """Keeps a discontinuous copy, which is exact on straight cells. Calls are collective."""

    def __init__(self, macro: MacroMesh, level: Ancestry, original: fem.Function):
        element, self._parts = original.ufl_element(), unmixed(original)
        if any(part.ufl_element().is_quadrature for part in self._parts):
            raise ValueError(
                "A function in a quadrature space of the unsplit mesh has no values at the split "
                "mesh's points. Project it into a DG space first, or make it on the split mesh."
            )
        degree, shape = element.embedded_superdegree, original.ufl_shape
        own = basix.ufl.element("DG", macro.cell_type, degree, shape=shape or None)
        self.macro, self._level, self.original = macro, level, original
        self.copy = fem.Function(
            fem.functionspace(macro.user_mesh(), own), name=original.name, dtype=original.dtype
        )
        self._copied = np.zeros(0)
        self.refresh()

    def refresh(self) -> None:
        """Copy the original's present values."""
        macro, V, array = self.macro, self.copy.function_space, self.original.x.array
        self._level.macro.check_unmoved(parent=True)
        if not anywhere(macro.comm, not np.array_equal(array, self._copied)):
            return
        rule = Rule(tuple(range(macro.tdim + 1)), V.element.interpolation_points)
        x = np.einsum("sqv,vxc->csqx", rule.barycentric, macro.vertices[..., : macro.num_owned])
        x = np.pad(x.reshape(-1, macro.tdim), ((0, 0), (0, 3 - macro.tdim)))
        cells = np.repeat(self._level.cells, np.prod(rule.shape)).astype(np.int32)
        with together(macro.comm):
            dofs = V.dofmap.list[: macro.num_owned * (macro.tdim + 1)].ravel()
            if len(dofs):
                values = np.hstack([f.eval(x, cells).reshape(len(dofs), -1) for f in self._parts])
                self.copy.x.array.reshape(-1, values.shape[1])[dofs] = values
        self.copy.x.scatter_forward()
        self._copied = array.copy()
