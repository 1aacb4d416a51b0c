"""Nonlinear residuals and Jacobians, over stock DOLFINx's with Lagrange elements on the split mesh.

Both have the same form, degree and quadrature rule. DOLFINx compiles with -O3 -march=native.
"""

import ufl
from common import best_time, fresh, main, table
from problems import ba, distorted_mesh, fem
from ufl import grad, inner

SIZES = {2: 32, 3: 3}


def residuals(u, v):
    slope = 1 + inner(grad(u), grad(u))
    return {
        "cubic": u**3 * v + inner(grad(u), grad(v)),
        "exponential": ufl.exp(u) * (v + inner(grad(u), grad(v))),
        "bending": inner(grad(grad(u)), grad(grad(v))) / slope**1.5,
    }


def ratios(tdim: int, degree: int) -> dict[str, float]:
    from dolfinx.fem import petsc

    msh, figures = ba.alfeld_split(distorted_mesh(tdim, SIZES[tdim])), {}
    x, dx = ufl.SpatialCoordinate(msh), ufl.dx(degree=2 * degree)
    pairs = []
    for element in ba.element(tdim, 1, degree), ("Lagrange", degree):
        u = fem.Function(V := fem.functionspace(msh, element))
        ba.interpolate(u, ufl.sin(x[0] + 2 * x[1]))
        forms = {name: f * dx for name, f in residuals(u, ufl.TestFunction(V)).items()}
        pairs.append({name: (F, ufl.derivative(F, u)) for name, F in forms.items()})
    for name, (F, J) in pairs[0].items():
        flags = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
        stock_F, stock_J = (fem.form(form, jit_options=flags) for form in pairs[1][name])
        b, A = ba.assemble_vector(F), ba.assemble_matrix(J)
        stock_b, stock_A = fem.assemble_vector(stock_F), petsc.create_matrix(stock_J)

        def refill(A=stock_A, J=stock_J):
            A.zeroEntries()
            petsc.assemble_matrix(A, J).assemble()

        own = best_time(lambda b=b, F=F: ba.assemble_vector(b, F))
        stock = best_time(lambda b=stock_b, F=stock_F: fem.assemble_vector(b.array, F))
        figures[f"{name}: F"] = own / stock
        figures[f"{name}: J"] = best_time(lambda A=A, J=J: ba.assemble_matrix(A, J), 2) / best_time(
            refill, 2
        )
    return figures


def report() -> None:
    cases = [(2, k) for k in range(3, 8)] + [(3, k) for k in range(5, 8)]
    names = [f"{name}: {form}" for name in ("cubic", "exponential", "bending") for form in "FJ"]
    table(["d", "Degree", *names], ([*case, *fresh(ratios, *case).values()] for case in cases))


if __name__ == "__main__":
    main(report)
