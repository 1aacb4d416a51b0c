"""Measure how far a stored function is from its smooth space, for the price of a dot product.

Let P take Lagrange values to the smooth function that fits them, as `Field.read` and `write` do.
For random weights xi, the functional (I - P)^T xi is zero on smooth functions, and on almost no
other.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from .basis import SmoothBasis
from .kernel import CellMap
from .layout import Field
from .points import Site
from .seams import seam_projection


def kink_size(field: Field, array: NDArray) -> float:
    """The largest value of a function's part that is not smooth, over its own. Collective.

    It is zero, and quick, if round-off could explain it.
    """
    basis, macro = field.smooth, field.macro
    if (key := (__name__, basis.key)) not in macro.cache:
        macro.cache[key] = _kink_functional(field)
    weights, round_off = macro.cache[key]
    dofs = field.stored.cell_dofs[: macro.num_owned * (macro.tdim + 1)]
    values = array.take(dofs)
    if not _relative_sum(basis, weights * values.reshape(weights.shape)) > round_off:
        return 0.0
    fitted = np.zeros_like(array)
    field.write(basis.with_ghosts(field.read(array)), fitted)
    kinks, whole = (
        macro.comm.allreduce(np.abs(x).max(initial=0), op=MPI.MAX)
        for x in (values - fitted.take(dofs), values)
    )
    return float(kinks / whole)


def _relative_sum(basis: SmoothBasis, terms: NDArray) -> float:
    sums = np.array([terms.sum(), np.vdot(terms, terms)])
    basis.macro.comm.Allreduce(MPI.IN_PLACE, sums)
    total, squares = sums[0], sums[1].real
    return float(abs(total) / np.sqrt(squares)) if squares > 0 else 0.0


def _kink_functional(field: Field) -> tuple[NDArray, float]:
    """Its weights (owned cell, Lagrange point), and a bound for its round-off."""
    basis, macro = field.smooth, field.macro
    site = Site(basis.storage_rule, np.arange(macro.num_owned, dtype=np.int32))
    random = np.random.default_rng(macro.comm.rank)
    xi = random.standard_normal((macro.num_owned, len(basis.storage_values)))

    on_dofs = basis.zeros()
    basis.add(site, (xi @ basis.storage_values).T[None], on_dofs)
    joining = seam_projection(basis) if macro.seams else sparse.eye_array(len(basis.valence))
    averaged = basis.with_ghosts(basis.summed(on_dofs) @ joining / basis.valence)
    transposed = CellMap(basis.reference.inverse_recipe.transposed, basis.inverse_factors)
    on_reference = transposed.apply(site.cells, averaged[site.take(basis.cell_dofs)])
    weights = xi - on_reference.T @ basis.storage_fit

    # Round-off grows with the degree, on thin cells and on seams whose coordinates were rounded, so
    # try the functional on smooth functions.
    errors, array = [], np.zeros(field.stored.cell_dofs.max(initial=0) + 1)
    for _ in range(2):
        dofs = joining @ (basis.scales * random.standard_normal(len(basis.scales)))
        field.write(basis.with_ghosts(dofs), array)
        values = array[field.stored.cell_dofs[: macro.num_owned * (macro.tdim + 1)]]
        values = values.reshape(weights.shape)
        errors.append(_relative_sum(basis, weights * values))
    return weights, 100 * max(errors)
