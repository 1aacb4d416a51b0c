"""The command line."""

import re

import pytest

from basix_alfeld.cli.main import main


def test_info_needs_no_build(capsys):
    assert main(["info", "tetrahedron", "9"]) == 0
    assert re.search(r"degree k +53 +73\n", capsys.readouterr().out)
    assert main(["info", "triangle", "1"]) == 0
    assert re.search(r"DOFs in all +12 +21\n", capsys.readouterr().out)


@pytest.mark.parametrize("cell", ["interval", "triangle", "3"])
def test_plot(cell, tmp_path):
    from matplotlib.image import imread

    assert main(["plot", cell, "1", "--functions", "0", "3", "-o", str(tmp_path / "e.png")]) == 0
    assert imread(tmp_path / "e.png").std() > 0.02


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("info hexahedron 1", "simplices"),
        ("export 4 1", "up to 3"),
        ("plot 2 1 --functions 12", "0 to 11"),
        ("export 2 1 -o no/folder/e.npz", "folder that exists"),
    ],
)
def test_bad_command(arguments, message, capsys):
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err
