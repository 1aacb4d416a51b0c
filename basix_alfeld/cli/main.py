"""Arguments, and the commands that need no DOLFINx."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from math import comb
from pathlib import Path

from .. import __version__
from ..backend import missing_dolfinx
from ..reference.custom import export
from ..reference.element import ReferenceElement, create_element
from ..reference.parameters import resolve, unsplit


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 1 if a convergence rate falls short and 2 for bad input."""
    args = _parser().parse_args(arguments)
    try:
        return args.run(args) or 0
    except (ValueError, TypeError, ImportError, OSError) as error:
        print(f"basix-alfeld {args.command}: {error}", file=sys.stderr)
        return 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="basix-alfeld", description="Smooth finite elements on the Alfeld split."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    described = argparse.ArgumentParser(add_help=False)
    described.add_argument(
        "cell",
        type=lambda text: int(text) if text.isdecimal() else text,
        help="interval, triangle, tetrahedron or a dimension",
    )
    described.add_argument("smoothness", type=int, help="the r of C^r")
    described.add_argument(
        "--degree", type=int, help="the polynomial degree k (default: the lowest)"
    )
    described.add_argument(
        "--continuity", type=int, nargs="+", metavar="R", help="r_1 on facets to r_d at vertices"
    )
    described.add_argument(
        "--split-continuity", type=int, metavar="RHO", help="the smoothness at the split point"
    )
    built = argparse.ArgumentParser(add_help=False, parents=[described])
    built.add_argument(
        "--split-point", type=float, nargs="+", metavar="X", help="default: the barycentre"
    )

    info = commands.add_parser(
        "info", parents=[described], help="describe an element without building it"
    )
    info.set_defaults(run=_info)
    plot = commands.add_parser(
        "plot", parents=[built], help="draw the DOFs and the shape functions"
    )
    plot.add_argument(
        "-o", "--output", type=Path, default=Path("element.png"), help="default: %(default)s"
    )
    plot.add_argument(
        "--functions", type=int, nargs="+", metavar="I", help="default: up to 24, from all entities"
    )
    plot.set_defaults(run=_plot)
    write = commands.add_parser(
        "export", parents=[built], help="write the Basix custom element to a .npz file"
    )
    write.add_argument(
        "-o", "--output", type=Path, default=Path("element.npz"), help="default: %(default)s"
    )
    write.set_defaults(run=_export)

    suite = commands.add_parser(
        "convergence", help="check convergence rates, alone or under mpiexec"
    )
    suite.add_argument("--quick", action="store_true", help="only the cases that take seconds")
    suite.add_argument("--dim", type=int, nargs="+", help="only these dimensions")
    suite.add_argument("--order", type=int, nargs="+", help="only equations of these orders")
    suite.add_argument("--degree", type=int, nargs="+", help="only elements of these degrees")
    suite.add_argument(
        "--mesh", choices=["structured", "unstructured", "curved"], help="only these meshes"
    )
    suite.add_argument("--data", choices=["zero", "nonzero"], help="only this boundary data")
    suite.add_argument("--list", action="store_true", help="name the cases without running them")
    suite.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("out"),
        help="the folder for the CSV and the plot (default: %(default)s)",
    )
    suite.set_defaults(run=_convergence)
    return parser


def _info(args: argparse.Namespace) -> None:
    chosen = resolve(
        args.cell, args.smoothness, args.degree, args.continuity, args.split_continuity
    )
    tdim = chosen.tdim
    both = chosen, unsplit(tdim, args.smoothness)
    counts = [p.dofs_per_entity() for p in both]
    rows: list[tuple] = [
        ("", "this element", "smallest unsplit"),
        ("continuity r", *(p.continuity for p in both)),
        ("degree k", *(p.degree for p in both)),
        ("split continuity rho", *(p.split_continuity for p in both)),
        ("layers b = k - rho", *(p.layers for p in both)),
    ]
    for t in range(tdim + 1):
        name = "cell" if t == tdim else ("vertex", "edge", "face")[t] if t < 3 else f"{t}-face"
        rows.append((f"DOFs per {name} (x{comb(tdim + 1, t + 1)})", *(c[t] for c in counts)))
    rows.append(("DOFs in all", *(p.dim for p in both)))
    widths = [max(len(str(entry)) for entry in column) for column in zip(*rows, strict=True)]
    print(f"C^{args.smoothness} element on the {tdim}-simplex")
    for label, ours, theirs in rows:
        print(f"{label:{widths[0]}}  {ours!s:>{widths[1]}}  {theirs!s:>{widths[2]}}")


def _element(args: argparse.Namespace) -> ReferenceElement:
    if args.output.is_dir() or not args.output.parent.is_dir():
        raise ValueError(
            f"Cannot write {args.output}. Give --output a file name in a folder that exists."
        )
    if isinstance(args.cell, int) and args.cell > 3:
        raise ValueError(
            f"This needs a dimension up to 3, not {args.cell}. Use `info`, or create_element in "
            "Python."
        )
    options = {
        name: getattr(args, name) for name in ("continuity", "split_continuity", "split_point")
    }
    return create_element(args.cell, args.smoothness, args.degree, **options)


def _plot(args: argparse.Namespace) -> None:
    from .plot import draw  # Matplotlib is slow to import

    draw(_element(args), args.functions).savefig(args.output, dpi=110)
    print(f"Wrote {args.output}")


def _export(args: argparse.Namespace) -> None:
    export(_element(args), args.output)
    print(f"Wrote {args.output}")


def _convergence(args: argparse.Namespace) -> int:
    if reason := missing_dolfinx():
        raise ImportError(f"The suite {reason}")
    from .convergence import run

    return run(args)
