"""Pictures of expressions, by Matplotlib."""

from __future__ import annotations

import os
import re
from io import BytesIO
from numbers import Integral
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from numpy.typing import ArrayLike, NDArray

from ..assembly.evaluate import Expression, as_tensor
from ..parallel.failures import together
from . import raster, views
from .sampling import Sampler

_BOTH_SIGNS = 0.02  # of the values' range; less beyond zero is an overshoot, not another sign
_CONSTANT = 1e-9  # a relative range that is only round-off
_OVERFLOW = 1e-3  # of the bands' range; values farther outside give the colour bar a tip
_WIDE = 2.5  # a picture that is this much wider than tall has its colour bar below
_SLENDER = 15  # a domain that is this much longer one way is stretched to fill the axes
_OWN = "basix_alfeld"  # marks what a later call replaces
_SHADOW = 0.4  # how much darker a surface is that is seen edge on
_DPI = 150


class _Picture(Figure):
    """A figure that shows just once in a notebook, whether pyplot knows it or not."""

    def _ipython_display_(self) -> None:
        from IPython.display import display
        from matplotlib import pyplot

        if self.canvas.manager and "inline" not in mpl.get_backend():
            return  # an interactive backend shows it
        self.savefig(png := BytesIO(), format="png", bbox_inches="tight")
        display({"image/png": png.getvalue()}, raw=True)
        pyplot.close(self)


def plot(
    expression: Expression,
    path: str | os.PathLike | None = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    levels: int | ArrayLike = 20,
    cmap: str | Colormap | None = None,
    plane: ArrayLike | None = None,
    view: ArrayLike = (25, -55),
) -> Figure | None:
    """Draw a scalar, or a vector's size. Collective.

    It is a curve in 1D, filled contours in 2D, and in 3D those on the surface or on a plane. Jumps
    are kept, and values that are not finite are left blank.

    Args:
        expression: A function or UFL expression on a split mesh.
        path: Save the figure there. Without it and `ax`, `pyplot.show` shows the figure.
        ax: Plain 2D axes to draw on. Any limits that they have been given choose a close view.
            Contours replace those of an earlier call, and curves are added.
        title: As plain text. By default, a function's name.
        levels: The edges of the colours' bands, or about how many bands there are.
        cmap: By default, blue to red about zero if the values have both signs, and else viridis.
        plane: In 3D, a point and a normal. The solid is cut there. Where values jump across it, it
            shows those on the side to which the normal points.
        view: In 3D, the elevation and the azimuth in degrees from which the surface is seen.

    Returns:
        The figure on rank 0, and None on the others.

    Raises:
        ValueError: For a tensor, an expression that is not on a split mesh or is nowhere finite,
            or a plane or limits that miss the mesh.
        TypeError: If `ax` is not a plain `Axes`.

    Example:
        >>> ba.plot(ufl.sin(6 * x[0]) * x[1], "out/wave.png", title="a wave").axes[0].get_title()
        'a wave'
    """
    sampler = Sampler([_scalar(expression)])
    comm, tdim = sampler.macro.comm, sampler.macro.tdim
    name = expression.name if isinstance(expression, fem.Function) else "f"
    name = "" if re.fullmatch(r"f(_\d+)*", name) else name  # which is DOLFINx's default
    with together(comm):
        if plane is not None and tdim < 3:
            raise ValueError(f"A plane cuts a solid, and this mesh is in {tdim}D. Leave it out.")
        limits = _limits(ax) if comm.rank == 0 else None
    limits, is_surface = comm.bcast(limits), tdim == 3 and plane is None
    if tdim == 1:
        graph, proportions = raster.curve(sampler), 1.6
        _check_finite(graph[:, 1])
    else:
        if is_surface:
            seen = views.surface(sampler, view)
        else:
            seen = views.whole(sampler) if plane is None else views.section(sampler, plane)
        image = _image(sampler, seen, limits)
        proportions = np.divide(*np.ptp(image.window, axis=1))

    figure = None
    with together(comm):
        if comm.rank == 0:
            ax = ax or _new_axes(proportions, is_shown=path is None)
            if tdim == 1:
                ax.plot(*graph.T, label=title or name or None)
                ax.set_xlabel(ax.get_xlabel() or "x")
            else:
                _fill(ax, image, levels, cmap, is_surface)
                (_draw_directions if is_surface else _label)(ax, seen.axes[:2])
            if title is not None or not ax.get_title():
                ax.set_title(name if title is None else title, parse_math=False)
            figure = ax.figure.figure  # the whole one, if the axes are in a subfigure
            if path is not None:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(path, dpi=_DPI, bbox_inches="tight")
    return figure


def _scalar(expression: Expression) -> Any:
    own = as_tensor(expression, "The expression")
    is_mixed = isinstance(own, fem.Function) and own.ufl_element().is_mixed
    if len(own.ufl_shape) > 1 or is_mixed:
        raise ValueError(
            "plot draws a scalar or a vector's size. Choose a part, such as M[0, 0] of a tensor or "
            "u.sub(0) of a mixed function."
        )
    return ufl.sqrt(ufl.inner(own, own)) if own.ufl_shape else own


def _limits(ax: Axes | None) -> NDArray:
    """Those that the user has set, shape (direction, 2). The others are infinite."""
    limits = np.array([[-np.inf, np.inf]] * 2)
    if ax is None:
        return limits
    if not isinstance(ax, Axes) or ax.name != "rectilinear":
        raise TypeError(
            f"ax must be one plain Axes, as pyplot.subplots gives, not {type(ax).__name__}. A "
            "solid needs no projection='3d'; turn it with view=(elevation, azimuth)."
        )
    is_set = [[not ax.get_autoscalex_on()], [not ax.get_autoscaley_on()]]
    return np.where(is_set, np.sort([ax.get_xlim(), ax.get_ylim()]), limits)


def _image(sampler: Sampler, view: views.View, limits: NDArray) -> raster.Image:
    window = np.clip(raster.window_of(sampler, view), limits[:, :1], limits[:, 1:])
    if not (np.diff(window) > _CONSTANT * sampler.macro.width).all():
        raise ValueError("The plane, or the limits of ax, miss the mesh. Move them onto it.")
    image = raster.rendered(sampler, view, window)
    _check_finite(image.values)
    return image


def _check_finite(values: NDArray) -> None:
    if not np.isfinite(values).any():
        raise ValueError(
            "The picture has no finite value. Check the expression for NaN or a division by zero, "
            "and that any limits of ax lie on the mesh."
        )


def _new_axes(proportions: float, is_shown: bool) -> Axes:
    options: dict[str, Any] = {"layout": "compressed"}
    options["figsize"] = 6.4, float(np.clip(5 / proportions + 0.8, 2.6, 5.6))
    if not is_shown:  # pyplot would keep each figure of a long loop
        return _Picture(**options).add_subplot()
    from matplotlib import pyplot

    return pyplot.figure(FigureClass=_Picture, **options).add_subplot()


def _edges(ends: NDArray, levels: Any) -> NDArray:
    """Those of the colours' bands."""
    if (
        np.ndim(levels) == 1
        and len(levels) > 1
        and np.isfinite(levels).all()
        and (np.diff(levels) > 0).all()
    ):
        return np.where(np.abs(levels) < _CONSTANT * np.diff(levels).min(), 0.0, levels)
    if not isinstance(levels, Integral) or int(levels) < 1:
        raise ValueError(f"levels must be a count, or finite numbers that ascend, not {levels!r}.")
    (low, high), peak = ends, np.abs(ends).max()
    if high - low <= _CONSTANT * peak:
        return high + (peak or 1) * np.array([-0.03, -0.01, 0.01, 0.03])
    ends = np.where(np.abs(ends) < _BOTH_SIGNS * (high - low), 0, ends)
    return np.array(MaxNLocator(int(levels)).tick_values(*ends))


def _bands(edges: NDArray, cmap: Any) -> ListedColormap:
    """A colour for each. By default, they are centred on zero if the edges have both signs."""
    if cmap is not None or edges[0] * edges[-1] >= 0 or len(edges) == 2:
        places = np.linspace(0, 1, len(edges) - 1)
        return ListedColormap(mpl.colormaps.get_cmap(cmap or "viridis")(places))
    signs = np.sign(edges[1:] + edges[:-1])
    ranks = np.cumsum(signs > 0) - np.cumsum(signs[::-1] < 0)[::-1] - signs / 2
    return ListedColormap(mpl.colormaps["RdBu_r"](0.5 + ranks / max(np.abs(ranks).max(), 1) / 2))


def _fill(ax: Axes, image: raster.Image, levels: Any, cmap: Any, is_shaded: bool) -> None:
    """Draw the bands, the outline and the colour bar, in the place of earlier ones."""
    edges, is_blank = _edges(image.ends, levels), np.isnan(image.values)
    for artist in [artist for artist in ax.get_children() if artist.get_gid() == _OWN]:
        artist.remove()
    extent: Any = tuple(image.window.ravel())
    proportions = np.divide(*np.ptp(image.window, axis=1))
    settings = {"autoscalex_on": ax.get_autoscalex_on(), "autoscaley_on": ax.get_autoscaley_on()}
    inverted = ax.xaxis_inverted(), ax.yaxis_inverted()
    style: dict[str, Any] = {"extent": extent, "origin": "lower", "gid": _OWN}
    style["aspect"] = "equal" if 1 / _SLENDER < proportions < _SLENDER else "auto"
    colours = _bands(edges, cmap), BoundaryNorm(edges, len(edges) - 1)
    values = np.ma.masked_array(image.values, is_blank)
    drawn = ax.imshow(values, *colours, interpolation_stage="rgba", **style)
    if is_shaded:
        shadow = np.zeros((*is_blank.shape, 4), dtype=np.float32)
        shadow[..., 3] = np.nan_to_num(_SHADOW * (1 - image.facing))
        ax.imshow(shadow, **style)
    if is_blank.any():
        line: dict[str, Any] = {"colors": "black", "linewidths": 0.6}
        ax.contour(is_blank, [0.5], extent=extent, origin="lower", **line).set_gid(_OWN)
    ax.xaxis.set_inverted(inverted[0])
    ax.yaxis.set_inverted(inverted[1])
    ax.set(**settings)

    beyond = (image.ends - edges[[0, -1]]) * [-1, 1] > _OVERFLOW * np.ptp(edges)
    options = {"extend": ["neither", "min", "max", "both"][beyond @ [1, 2]]}
    _colour_bar(ax, drawn, proportions > _WIDE, options | _ticks(edges, bool(np.ndim(levels))))


def _colour_bar(ax: Axes, drawn: AxesImage, is_below: bool, options: dict[str, Any]) -> None:
    """Add one, or reuse the room of that from an earlier call."""
    gid = f"{_OWN} {id(ax)}"
    if old := next((other for other in ax.figure.axes if other.get_gid() == gid), None):
        orientation = "vertical" if old.get_box_aspect() > 1 else "horizontal"  # type: ignore[operator]
        old.clear()
        bar = ax.figure.colorbar(drawn, cax=old, orientation=orientation, **options)
    else:
        location, aspect = ("bottom", 30) if is_below else ("right", 20)
        bar = ax.figure.colorbar(drawn, ax=ax, location=location, aspect=aspect, **options)
    bar.ax.set_gid(gid)
    bar.minorticks_off()


def _ticks(edges: NDArray, are_given: bool) -> dict[str, Any]:
    """A colour bar's: round numbers, or else given edges with the digits that tell them apart."""
    if are_given:
        sizes = np.maximum(np.abs(edges[1:]), np.abs(edges[:-1]))
        return {"format": f"%.{int(np.log10((sizes / np.diff(edges)).max())) + 3}g"}
    formatter = ScalarFormatter(useOffset=False, useMathText=True)
    formatter.set_powerlimits((-3, 4))
    return {"ticks": MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]), "format": formatter}


def _label(ax: Axes, directions: NDArray) -> None:
    """Name the two directions, unless the user has."""
    for axis, direction in zip((ax.xaxis, ax.yaxis), directions, strict=True):
        terms = zip(direction.round(2).tolist(), "xyz", strict=False)
        text = " + ".join(name if c == 1 else f"{c:g} {name}" for c, name in terms if c)
        axis.set_label_text(axis.get_label_text() or text.replace("+ -", "- "))


def _draw_directions(ax: Axes, directions: NDArray) -> None:
    """Replace the frame by small arrows along x, y and z."""
    ax.set_axis_off()
    for name, tip in zip("xyz", 28 * directions.T, strict=True):
        arrow = {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0, "linewidth": 0.8}
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(
            name, (-0.04, 0), tuple(tip), arrowprops=arrow, ha="center", va="center", **place
        )
