"""Flags, printing and pictures for the demos. Nothing here is needed to solve a problem."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpi4py import MPI

import basix_alfeld as ba

# isort: split
import dolfinx
from dolfinx import fem, io

comm = MPI.COMM_WORLD


def flags(doc: str, **options: tuple[Any, str]) -> argparse.Namespace:
    """Read the command line. Each option is a default and a description."""
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name, (default, text) in options.items():
        names = [f"--{name}", "-n"] if name == "n" else [f"--{name}"]
        kind = int if default is None else type(default)
        parser.add_argument(
            *names,
            type=kind,
            default=default,
            help=text + " (default: %(default)s)" * (default is not None),
        )
    parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for results")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def say(text: str) -> None:
    """Print once, not once a rank."""
    if comm.rank == 0:
        print(text, flush=True)


def steps(count: int) -> Iterator[tuple[int, bool]]:
    """Each step's number, and whether it is one of about ten that report progress."""
    return ((i, i == count or i % max(count // 10, 1) == 0) for i in range(1, count + 1))


def for_paraview(path: Path, u: fem.Function) -> None:
    """A smooth function is an ordinary one to DOLFINx's writers."""
    if dolfinx.has_adios2:
        with io.VTXWriter(comm, path := path.with_suffix(".bp"), [u]) as file:
            file.write(0.0)
    else:
        with io.VTKFile(comm, path := path.with_suffix(".pvd"), "w") as file:
            file.write_function(u)
    say(f"Wrote {path}")


def grid(width: float = 1, height: float = 1, count: int = 150) -> np.ndarray:
    """Points of a rectangle, shape (count, count, 2)."""
    return np.stack(
        np.meshgrid(np.linspace(0, width, count), np.linspace(0, height, count)), axis=2
    )


def picture(
    path: Path,
    points: np.ndarray,
    fields: dict[str, Any],
    levels: Any = None,
    triangles: Any = None,
    shared: bool = False,
) -> None:
    """Draw expressions side by side. Collective.

    The points are a grid (row, column, coordinate), or the vertices of some triangles. Any
    `levels` are drawn as lines. With `shared` all panels have one scale.
    """
    x, y = points[..., 0], points[..., 1]
    panels = [ba.evaluate(f, points.reshape(x.size, -1)).reshape(x.shape) for f in fields.values()]
    figure = Figure(figsize=(4.4 * len(fields), 3.7), layout="constrained")
    row = figure.subplots(1, len(fields), squeeze=False)[0]
    for axes, title, values in zip(row, fields, panels, strict=True):
        axes.set(title=title, aspect="equal")
        if levels is not None:
            axes.contour(x, y, values, levels, colors="black", linewidths=0.7)
            continue
        scale = colour_scale(np.array(panels) if shared else values)
        if triangles is None:
            filled = axes.contourf(x, y, values, **scale)
        else:
            filled = axes.tricontourf(x, y, triangles, values, **scale)
        figure.colorbar(filled, ax=axes, shrink=0.85)
    save(figure, path)


def colour_scale(values: np.ndarray) -> dict[str, Any]:
    """Values that have both signs get colours that are centred on zero."""
    low, high = values.min(), values.max()
    is_signed = min(-low, high) > 0.02 * (high - low)
    ends = (-max(-low, high), max(-low, high)) if is_signed else (low, high)
    return {
        "levels": MaxNLocator(20).tick_values(*ends),
        "cmap": "RdBu_r" if is_signed else "viridis",
    }


def save(figure: Figure, path: Path) -> None:
    if comm.rank == 0:
        figure.savefig(path, dpi=110)
    say(f"Wrote {path}")
