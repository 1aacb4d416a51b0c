"""Whether a solver can be believed: it must get a known answer back from that answer's load.

Pivots cannot tell, since round-off gives fine meshes of high order tiny and negative ones too.
"""

from __future__ import annotations

from enum import Enum

import numpy as np
from numpy.typing import NDArray

from .gauge import USELESS, System
from .refinement import refined_solution

_CONTRACTION = 0.25  # a solver that leaves more of an error, at some DOF, is too weak to measure it


class Recovery(Enum):
    """How a known answer comes back."""

    AT_ONCE = "by the inverse alone"
    BY_GMRES = "only by GMRES on the action"
    NEVER = "not at all: the equations are singular"


def known_answer(system: System, mode: NDArray) -> NDArray:
    """The vector that is hardest to get back, given the softest mode. Collective.

    That mode shows a singular matrix. A constant shows what has tied a part down: round-off at a
    thin cell or a stiff region, or a spring that old factors still hold.
    """
    constraints = system.constraints
    constant = system.mask * constraints.project(constraints.layout.ones)
    with np.errstate(all="ignore"):
        # Half, so that it cannot cancel the mode.
        return mode + constraints.resized(constant, constraints.norms(mode) / 2)


def recovery(system: System, known: NDArray) -> Recovery:
    """Solve for a known answer, first by the inverse and then by GMRES. Collective."""
    norms = system.constraints.norms
    if not np.isfinite(sizes := norms(known)).all():
        return Recovery.NEVER

    def is_known(y: NDArray) -> bool:
        return bool((norms(y - known) <= USELESS * sizes).all())

    load = system.action(known)
    y = system.inverse(load)
    if is_known(y):
        return Recovery.AT_ONCE
    accelerated = system._replace(is_faithful=False)
    y = refined_solution(accelerated, lambda y: load - system.action(y), y).y
    return Recovery.BY_GMRES if is_known(y) else Recovery.NEVER


def is_near(system: System, y: NDArray, known: NDArray) -> bool:
    """Whether y is roughly the known answer, at every DOF of every field. Collective."""
    constraints = system.constraints
    local = [
        [np.abs(x[part]).max(initial=0) for part in constraints.parts] for x in (y - known, known)
    ]
    errors, sizes = np.max(constraints.comm.allgather(local), axis=0)
    return bool((errors <= _CONTRACTION * sizes).all())
