"""Options that were written for SLEPc's own shift and invert, as far as they fit this package's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from slepc4py import SLEPc

# Options that ask for what is done anyway, at least if no eigenvalue is negative.
LOWEST = "eps_smallest_real"
NEAREST_ZERO = "eps_smallest_magnitude", "eps_target_magnitude"
_IMPLIED_FLAGS = LOWEST, *NEAREST_ZERO, "eps_gen_hermitian", "eps_target_real"
_IMPLIED_VALUES = ("st_type", "sinvert"), ("eps_target", "0"), ("eps_target", "0.0")
UNSHIFTED = "shift", "precond"  # the types of ST that leave the operator as it is
_REFUSED = (
    *("st_", "rg_", "eps_target", "eps_largest", "eps_smallest", "eps_interval", "eps_all"),
    *("eps_nev", "eps_threshold", "eps_hermitian", "eps_bse", "eps_two_sided", "eps_user"),
)


def own_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options for the EPS and the KSP. Raises for one that asks for another problem."""
    options = {}
    for name, value in given.items():
        if name.startswith(("st_ksp_", "st_pc_", "st_mat_", "st_mg_", "st_fieldsplit_")):
            options[name.removeprefix("st_")] = value
        elif name in _IMPLIED_FLAGS or (name, str(value)) in _IMPLIED_VALUES:
            continue
        elif name.startswith(_REFUSED):
            raise ValueError(
                "EigenProblem chooses its own shift and part of the spectrum, so it cannot follow "
                f"{name}={value!r}. Leave that out of petsc_options and of any changes to "
                "problem.solver, or use solve(near=...)."
            )
        else:
            options[name] = value
    return options


def set_by_hand(eps: SLEPc.EPS) -> dict[str, Any]:
    """The part of the spectrum that calls on an EPS have asked for, as options."""
    which = next(k for k, v in vars(eps.Which).items() if v == eps.getWhichEigenpairs())
    options = {f"eps_{which.lower()}": None, "eps_target": eps.getTarget() or 0}
    if eps.getST().getType() not in UNSHIFTED:
        options["st_type"] = eps.getST().getType()
    if eps.getST().getShift() and eps.getST().getType() != "precond":  # which sets its own
        options["st_shift"] = eps.getST().getShift()
    if not eps.getRG().isTrivial():
        options["rg_type"] = eps.getRG().getType()
    return options
