"""A problem's PETSc options: whose they are, and whether anything has used them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ...parallel.failures import warn_once
from .exceptions import PETSC_ERRORS, complaint, own_exceptions

_PREFIXES = count()


class Options:
    """The options are in PETSc's database only while their problem works.

    Attributes:
        prefix: Their prefix in the database.
        given: The user's `petsc_options`.
        defaults: This package's choices, which give way to those and to the command line.
    """

    def __init__(self, prefix: str | None = None, given: Mapping[str, Any] | None = None):
        if prefix == "":
            raise ValueError("petsc_options_prefix cannot be empty. Leave it out, or give a name.")
        self.prefix = prefix or f"basix_alfeld_{next(_PREFIXES)}_"
        self.given = {name.lstrip("-"): value for name, value in (given or {}).items()}
        self.defaults: dict[str, Any] = {}
        self._unused = set(self.given)
        self._written: set[str] = set()
        self._withheld: set[str] = set()
        self._depth = 0

    def get(self, name: str) -> Any:
        """What the user chose, here or on the command line, or None."""
        if name in self.given or name in self._written:
            return self.given.get(name)
        return PETSc.Options(self.prefix).getString(name, "") or None

    def flag(self, name: str) -> bool:
        """Whether the user turned this on."""
        if name in self.given:
            return str(self.given[name]).lower() not in ("false", "0", "no", "off")
        return name not in self._written and PETSc.Options(self.prefix).getBool(name, False)

    def withhold(self, *names: str) -> None:
        """Keep flags from PETSc, so that they get the warning of those that nothing has used."""
        for name in filter(self.flag, names):
            self.given[name] = False
            self._withheld.add(name)

    def chosen(self) -> dict[str, Any]:
        """All that the user chose, here or on the command line."""
        present = PETSc.Options(self.prefix).getAll()
        return {name: present[name] for name in present if name not in self._written} | self.given

    @contextmanager
    def active(self) -> Iterator[None]:
        """Put the options into the database for the length of a block. Blocks may nest."""
        database = PETSc.Options(self.prefix)
        for name, value in (self.defaults | self.given).items():
            # Looking a name up would count as using it.
            if name in self.given and name in self._written:
                continue
            if name in self.given or name in self._written or name not in database:
                database[name] = value
                self._written.add(name)
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            self._note_use()
            while self._written and not self._depth:
                del database[self._written.pop()]

    def _note_use(self) -> None:
        is_used = PETSc.Options().used  # which knows nothing of prefixes
        self._unused = {name for name in self._unused if not is_used(self.prefix + name)}

    def warn_of_unused(self, comm: MPI.Comm) -> None:
        """Warn, once, of options that no rank has used. Call it after a whole solve. Collective."""
        self._note_use()
        unused = set.intersection(*comm.allgather(self._unused)) if self.given else set()
        unused |= self._withheld
        self._unused, self._withheld = set(), set()
        if unused:
            message = (
                f"Nothing used {', '.join(sorted(unused))} in petsc_options. Check the spelling, "
                "and that the solver or preconditioner in use has such an option, or leave it out."
            )
            warn_once(comm, message)

    @contextmanager
    def explaining(self, kind: type[Exception]) -> Iterator[None]:
        """Turn an error of PETSc's own into one of this kind, which lists the user's options."""
        try:
            with own_exceptions():
                yield
        except PETSC_ERRORS as error:
            raise kind(f"PETSc has stopped with {complaint(error)}. {self.advice()}") from error

    def advice(self) -> str:
        """A sentence for an error that the user's choice of solver may have caused."""
        if chosen := self.chosen():
            return f"Change petsc_options, or leave them out for the default solver: {chosen}."
        return "Undo any changes to problem.solver, or choose another solver in petsc_options."
