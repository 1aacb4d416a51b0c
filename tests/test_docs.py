"""The manual's code runs, and its links lead somewhere."""

import doctest
import re
import shlex
from operator import attrgetter

import pytest
from processes import ROOT, python

import basix_alfeld as ba

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ONLY_RANK_0_PRINTS = """
import io, sys, mpi4py.MPI
sys.stdout = io.StringIO() if mpi4py.MPI.COMM_WORLD.rank else sys.stdout
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.mpiexec
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_blocks_run_in_order(page, tmp_path, request):
    """A comment `# prints: text` must appear in the output."""
    code = "\n".join(blocks(page, "python"))
    if "import gmsh" in code:
        request.getfixturevalue("gmsh")
    ranks = 2 if "MPI.COMM_WORLD" in code else 1
    (tmp_path / "page.py").write_text(code if ranks == 1 else ONLY_RANK_0_PRINTS + code)
    for command in commands(page):
        python(*command, cwd=tmp_path)
    output = python("-W", "error::UserWarning", "page.py", cwd=tmp_path, ranks=ranks)
    promised = re.findall(r"# prints: (.*)", code)
    assert promised and all(text in output for text in promised), output


def commands(page):
    """The lines of shell blocks that call this package's command line, as arguments for Python."""
    lines = re.findall(r"^basix-alfeld (.*)", "".join(blocks(page, "sh")), re.M)
    return [["-m", "basix_alfeld", *shlex.split(line, comments=True)] for line in lines]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_and_links_name_what_exists(page, tmp_path):
    if not blocks(page, "python"):
        for command in commands(page):
            python(*command, cwd=tmp_path)
    shell, makefile = "".join(blocks(page, "sh")), (ROOT / "Makefile").read_text()
    assert all(f"\n{target}:" in makefile for target in re.findall(r"^make ([\w-]+)", shell, re.M))
    text = page.read_text().partition("```{toctree}")[0]
    paths = re.findall(r"(?<![\w/])(?:demos|benchmarks|docker)/[\w.-]+\w", text)
    assert all((ROOT / path).exists() for path in paths)
    assert all(
        (page.parent / link).exists()
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    )


def test_the_api_page_covers_the_public_names():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in ba.__all__ if not re.search(f"`{name}[(`]", text)] == []
    reference = (ROOT / "docs/reference.md").read_text()
    assert sorted(re.findall(r":: basix_alfeld\.(\w+)", reference)) == sorted(ba.__all__)
    assert all(getattr(ba, name).__doc__ for name in ba.__all__)


def is_call(name):
    return name.islower() or name.endswith("Problem")


def public_methods():
    pattern = r":: basix_alfeld\.(\w+).*\n +:members: (.*)"
    for owner, members in re.findall(pattern, (ROOT / "docs/reference.md").read_text()):
        names = (f"{owner}.{member}" for member in members.split(", "))
        yield from (name for name in names if callable(attrgetter(name)(ba)))


@pytest.mark.parametrize("name", [*filter(is_call, ba.__all__), *public_methods()])
def test_each_call_has_an_example_that_runs(name):
    names, text = {}, attrgetter(name)(ba).__doc__
    exec("".join(blocks(ROOT / "docs/reference.md", "python")), names)
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    assert "Raises:" in text and example.examples
    assert not doctest.DocTestRunner().run(example).failed


def test_the_gallery_has_every_demo_and_each_names_its_check():
    gallery = (ROOT / "docs/demos.md").read_text()
    for path in (ROOT / "demos").glob("*.py"):
        assert f"(../demos/{path.name})" in gallery and "**Check.**" in path.read_text()
