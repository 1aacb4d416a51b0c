"""`plot`, by the values of its pixels."""

import numpy as np
import pytest
import ufl
from matplotlib.figure import Figure
from matplotlib.image import imread
from problems import about, ba, comm, cube, fem, mesh, space
from shapes import RADII, ring
from solids import ball, meshed, sphere

pytestmark = pytest.mark.parallel


def pixels(expression, ax=None, **options):
    """The coordinates and values of a picture's pixels, on every rank."""
    figure = ba.plot(expression, ax=ax or Figure().subplots(), **options)
    assert (figure is None) == (comm.rank > 0)
    image = figure and figure.axes[0].images[0]
    values, ends = comm.bcast(image and (image.get_array().filled(np.nan), image.get_extent()))
    rows, columns = ((np.arange(n) + 0.5) / n for n in values.shape)
    return *np.meshgrid(
        np.interp(columns, (0, 1), ends[:2]), np.interp(rows, (0, 1), ends[2:])
    ), values


def test_a_curve_keeps_its_jump():
    graded = mesh.create_unit_interval(comm, 4)
    graded.geometry.x[:, 0] = np.interp(
        graded.geometry.x[:, 0], (0, 0.25, 0.5, 1), (0, 1e-5, 0.5, 1)
    )
    x = ufl.SpatialCoordinate(ba.alfeld_split(graded))[0]
    if figure := ba.plot(ufl.conditional(x < 0.5, x**3, 2 - x), ax=Figure().subplots()):
        at, values = figure.axes[0].lines[0].get_data()
        assert (at < 1e-5).sum() > 200 and (np.diff(at) >= 0).all()
        assert values == pytest.approx(np.where(at < 0.5, at**3, 2 - at), abs=1e-6)


def test_a_pole_does_not_set_the_scale_and_a_second_call_replaces_the_first():
    x, ax = ufl.SpatialCoordinate(cube(2, 2)), Figure().subplots()
    ba.plot(100 * x[0], ax=ax, levels=[1000, 1000.5, 1001])
    if figure := ba.plot(ufl.inner(x, x) ** (-1 / 6), ax=ax):
        (image,) = ax.images
        assert len(figure.axes) == 2 and 3 < image.norm.vmax < 10
        assert figure.axes[1].get_ylim() == (image.norm.vmin, image.norm.vmax)


def test_only_what_is_seen_of_a_solid_sets_the_scale():
    X, ax = ufl.SpatialCoordinate(cube(3, 2)), Figure().subplots()
    layers = ufl.conditional(X[2] < 0.5, 200, 1 + X[0])
    x, _, values = pixels(layers, ax, plane=((0, 0, 0.5), (0, 0, 1)))
    assert np.abs(values - 1 - x).max() < 1e-3 and all(i.norm.vmax == about(2) for i in ax.images)


def test_a_ring_has_true_arcs_and_the_elements_resolution():
    X = ufl.SpatialCoordinate(ring(2, "level sets"))
    x, y, values = pixels(ufl.as_vector([ufl.sin(5 * X[0]), 2]))
    inside = np.minimum(np.hypot(x, y) - RADII[0], RADII[1] - np.hypot(x, y))
    assert np.isnan(values[inside < -1e-3]).all()
    assert np.abs(values - np.hypot(np.sin(5 * x), 2))[inside > 1e-3].max() < 2e-3


def test_jumps_blanks_and_a_close_view():
    X, ax = ufl.SpatialCoordinate(cube(2, 2)), Figure().subplots()
    ax.set(xlim=(0.49, 0.52), ylim=(0.495, 0.505))
    x, y, values = pixels(
        ufl.conditional(X[0] < 0.5, 1, 3) + 0 * X[1] + ufl.sqrt(0.5 - X[1]) ** 2, ax
    )
    assert ax.get_xlim() == (0.49, 0.52) and x.min() == about(0.49, rel=1e-4)
    assert np.isnan(values[y > 0.5001]).all()
    is_clear = (y < 0.4999) & (abs(x - 0.5) > 1e-4)
    assert np.abs(values - (np.where(x < 0.5, 1.5, 3.5) - y))[is_clear].max() < 1e-4


@pytest.mark.parametrize("height", [0, 0.3, 0.5, 1])
@pytest.mark.sweep
def test_a_plane_may_pass_along_faces(height):
    X = ufl.SpatialCoordinate(cube(3, 2))
    x, z, values = pixels(X[0] + 2 * X[1] + 4 * X[2], plane=((0, height, 0), (0, -1, 0)))
    assert np.abs(values - (x + 2 * height + 4 * z)).max() < 1e-3


def test_a_balls_near_side_and_a_cut(gmsh):
    msh = ba.alfeld_split(meshed(gmsh, lambda occ: ball(occ, 1), 0.7), curved=sphere(1))
    X = ufl.SpatialCoordinate(msh)
    y, z, values = pixels(X[0] + 2 * X[1], view=(0, 0))
    depth = np.sqrt(np.maximum(1 - y**2 - z**2, 0))
    assert np.abs(values - (depth + 2 * y))[depth > 0.2].max() < 2e-3
    x, y, values = pixels(X[0] + X[2], plane=((0, 0, 0.6), (0, 0, 1)))
    assert np.abs(values - (x + 0.6))[np.hypot(x, y) < 0.79].max() < 1e-2
    assert np.isnan(values[np.hypot(x, y) > 0.81]).all()


def test_a_saved_figure_has_a_plain_title_and_white_for_zero(tmp_path):
    w = fem.Function(space(msh := cube(2, 2)), name=r"$\nonsense_{$")
    ba.interpolate(w, ufl.SpatialCoordinate(msh)[0] - 0.25)
    if figure := ba.plot(w, path := tmp_path / "new" / "w.png"):
        (ax, _), image = figure.axes, figure.axes[0].images[0]
        assert ax.get_title() == w.name and imread(path).std() > 0.05
        assert min(image.to_rgba(np.array([-1e-3, 1e-3])).ravel()) > 0.9


def test_a_notebook_shows_one_picture():
    from IPython.core.interactiveshell import InteractiveShell
    from IPython.utils.capture import capture_output
    from matplotlib import pyplot

    pyplot.switch_backend("module://matplotlib_inline.backend_inline")
    figure = ba.plot(ufl.SpatialCoordinate(cube(1, 2))[0])
    if figure:
        assert len(pyplot.get_fignums()) == 1  # which the notebook would show after the cell
        InteractiveShell.instance()
        with capture_output() as shown:
            figure._ipython_display_()
        assert [list(output.data) for output in shown.outputs] == [["image/png"]]
        assert not pyplot.get_fignums()
    pyplot.switch_backend("agg")


def test_bad_input():
    x, solid = ufl.SpatialCoordinate(cube(2, 2)), ufl.SpatialCoordinate(cube(3, 1))
    for expression, options, kind, text in [
        (ufl.grad(x), {}, ValueError, r"M\[0, 0\]"),
        (ufl.sqrt(-1 - x[0]), {}, ValueError, "no finite value"),
        (x[0], {"plane": ((0, 0, 0), (0, 0, 1))}, ValueError, "in 2D"),
        (solid[0], {"plane": ((0, 0, 2), (0, 0, 1))}, ValueError, "miss the mesh"),
        (solid[0], {"plane": 0.5}, ValueError, "a point and a normal"),
        (solid[0], {"ax": Figure().add_subplot(projection="3d")}, TypeError, "view="),
        (x[0], {"levels": [1, 0], "ax": Figure().subplots()}, ValueError, "ascend"),
    ]:
        with pytest.raises(kind, match=text):
            ba.plot(expression, **options)


def test_evaluate_outside():
    X = ufl.SpatialCoordinate(ring(2, "level sets"))
    points = np.r_[
        np.mgrid[-1.1:1.1:8j, -1.1:1.1:8j, 0:1].reshape(3, -1).T, [(1e20, 0, 0), (0.7, 0, 1)]
    ]
    radii = np.hypot(*points.T[:2])
    is_inside = (radii > RADII[0]) & (radii < RADII[1]) & (points[:, 2] == 0)
    values = ba.evaluate(X, points, outside=np.nan)
    assert values[is_inside] == about(points[is_inside, :2]) and np.isnan(values[~is_inside]).all()
    with pytest.raises(ValueError, match=r"outside=np\.nan"):
        ba.evaluate(X, points)
