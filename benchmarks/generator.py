"""CPU seconds to build elements from an empty cache, and to load them from a full one."""

import tempfile

from common import fresh, main, table, timed

import basix_alfeld as ba

ELEMENTS = [
    *(("triangle", r) for r in (1, 2, 3, 4)),
    *(("tetrahedron", r) for r in (1, 2, 3)),
    (4, 1),
]


def create(cell, smoothness: int) -> dict[str, float]:
    element, seconds = timed(lambda: ba.create_element(cell, smoothness))
    return {"functions": element.dim, "seconds": seconds}


def report() -> None:
    rows = []
    for cell, smoothness in ELEMENTS:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (fresh(create, cell, smoothness, XDG_CACHE_HOME=cache) for _ in range(2))
        rows.append([cell, smoothness, cold["functions"], cold["seconds"], warm["seconds"]])
    table(["Cell", "Smoothness", "Functions", "Build (s)", "Load (s)"], rows)


if __name__ == "__main__":
    main(report)
