"""The generator: its parameters, its cache and its files."""

import io
import re
import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from processes import ROOT, python

import basix_alfeld as ba
from basix_alfeld import progress
from basix_alfeld.cli.main import main


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("quadrilateral", 1), {}, "simplices only.*'triangle'"),
        (("triangle", 0), {}, "at least 1.*Lagrange"),
        (("triangle", 1.5), {}, "smoothness must be an integer"),
        (("triangle", 1, 3.0), {}, "degree must be an integer"),
        (("triangle", 2, 6), {}, r"2 r_2 \+ 1 <= k.*degree=7, split_continuity=6"),
        (("triangle", 2), {"continuity": (2, 2)}, r"3 r_1 - 1.*continuity=\(2, 3\)"),
        (("tetrahedron", 1), {"continuity": (1, 1, 1)}, r"2 r_2 <= r_3.*continuity=\(1, 1, 2\)"),
        (("triangle", 2, 7), {"split_continuity": 4}, r"b <= r_2 - r_1 \+ 1.*split_continuity=5"),
        (
            ("triangle", 1, 5),
            {"continuity": (1, 2), "split_continuity": 4},
            "b = 0.*split_continuity=5",
        ),
        (("triangle", 1), {"continuity": (2, 3)}, "Make the two equal"),
        (("triangle", 1), {"continuity": (1,)}, "must have 2 entries"),
        (("triangle", 1), {"split_point": (0.5, 0.5)}, "strictly inside.*barycentre"),
        (("triangle", 1), {"split_point": (-0.1, 0.5)}, "strictly inside"),
        (("triangle", 1), {"split_point": (np.nan, 0.5)}, "strictly inside"),
        (("tetrahedron", 5), {}, "too large"),
        (("triangle", 10**9), {}, "too large"),
        (("triangle", 1, 10**9), {}, "too large"),
        ((10**9, 1), {}, "too large"),
    ],
)
def test_bad_parameters(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ba.create_element(*arguments, **options)


def test_what_is_left_out_is_minimal():
    def chosen(*arguments, **options):
        e = ba.create_element("triangle", *arguments, **options)
        return e.continuity, e.degree, e.split_continuity

    assert chosen(1, split_continuity=5) == ((1, 1), 6, 5)
    assert chosen(1, 5, split_continuity=5) == ((1, 2), 5, 5)
    assert chosen(2, 8) == ((2, 3), 8, 7)


def test_split_point_near_the_boundary():
    e = ba.create_element("triangle", 2, split_point=(1e-4, 0.5))
    values = e.tabulate(0, [[1e-5, 0.4], [0.3, 0.3], e.split_point])[0, ..., 0]
    constant = e.apply_dofs(lambda n, x, _: np.eye((n + 1) * (n + 2) // 2)[:, :1] * np.ones(len(x)))
    np.testing.assert_allclose(values @ constant, 1, atol=1e-9)


BUILD = """
import basix_alfeld as ba
print(ba.create_element("triangle", 2).tabulate(1, [[0.2, 0.3]]).tolist())
"""


def test_cache_survives_races_damage_and_old_versions(tmp_path):
    expected = f"{ba.create_element('triangle', 2).tabulate(1, [[0.2, 0.3]]).tolist()}\n"

    def build(code=BUILD, cache=tmp_path):
        assert python("-c", code, XDG_CACHE_HOME=cache) == expected

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(build, [BUILD] * 4))
    (path,) = (tmp_path / "basix_alfeld").iterdir()
    build(f"import basix_alfeld.reference.cache as cache; cache.build = None{BUILD}")
    sound = path.read_bytes()
    with np.load(path, allow_pickle=False) as stored:
        older = io.BytesIO()
        np.savez(older, **{**stored, "key": "version 0", "pieces": 2 * stored["pieces"]})
    middle = zipfile.ZipFile(path).getinfo("pieces.npy").header_offset + 5000
    for content in (
        b"",
        sound[:middle],
        sound[:middle] + b"\x7f" * 64 + sound[middle + 64 :],
        older.getvalue(),
    ):
        path.write_bytes(content)
        build()
        assert len(path.read_bytes()) == len(sound)
    build(cache=path / "below a file")


def pieces(e, points):
    """The basis as `to_basix` lays it out."""
    barycentric = np.c_[1 - points.sum(axis=1), points]
    return np.concatenate(
        [e.tabulate(0, barycentric @ corners, j) for j, corners in enumerate(e.subcells)], axis=3
    )


def documented_loader():
    (code,) = re.findall(
        r"```python\n(def load_element.*?)```", (ROOT / "docs/generator.md").read_text(), re.S
    )
    assert "basix_alfeld" not in code
    exec(code, names := {})
    return names["load_element"]


@pytest.mark.parametrize(
    ("cell", "smoothness"), [("interval", 2), ("triangle", 2), ("tetrahedron", 1)]
)
def test_basix_element_and_its_file(cell, smoothness, tmp_path):
    e = ba.create_element(cell, smoothness)
    assert main(["export", cell, str(smoothness), "-o", str(tmp_path / "e.npz")]) == 0
    points = np.random.default_rng(0).dirichlet(np.ones(e.tdim + 1), 9)[:, 1:]
    for custom in e.to_basix(), documented_loader()(tmp_path / "e.npz"):
        assert custom.entity_dofs == e.entity_dofs
        np.testing.assert_allclose(custom.tabulate(0, points), pieces(e, points), atol=1e-10)


def test_a_stored_file_of_format_1_still_opens():
    points = np.array([[0.2, 0.3], [0.6, 0.1]])
    custom = documented_loader()(ROOT / "tests/data/format_1.npz")
    np.testing.assert_allclose(
        custom.tabulate(0, points), pieces(ba.create_element(2, 1), points), atol=1e-12
    )


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress.sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    with progress.progress("Building", 2) as step:
        step()
    assert ("Building: step 1 of 2" in capsys.readouterr().err) == terminal


def test_the_cache_is_keyed_by_the_code(tmp_path):
    shutil.copytree(ROOT / "basix_alfeld", tmp_path / "basix_alfeld")
    code = "import basix_alfeld as ba; print(ba.create_element(2, 1).dim)"
    assert "12" in python("-c", code, cwd=tmp_path, XDG_CACHE_HOME=tmp_path)
    source = tmp_path / "basix_alfeld/reference/construction.py"
    source.write_text(source.read_text() + "build = None\n")
    assert "TypeError" in python("-c", code, cwd=tmp_path, status=1, XDG_CACHE_HOME=tmp_path)
