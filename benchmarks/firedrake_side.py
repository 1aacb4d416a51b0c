"""Firedrake's side of the benchmarks. The others call it, in the Python that has Firedrake."""

import os
import sys
import tempfile

from common import best_time, main, peak_mb, timed
from jobs import JOBS, LAG, STEPS

ARGUMENTS, sys.argv = sys.argv, sys.argv[:1]  # PETSc would read them
CACHE = tempfile.TemporaryDirectory()  # empty, so that the first call compiles
for variable in "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME":
    os.environ[variable] = os.path.join(os.environ.get("BENCHMARK_CACHE", CACHE.name), variable)

import firedrake as fd  # noqa: E402
from firedrake.assemble import get_assembler  # noqa: E402

HCT = "Hsieh-Clough-Tocher"
MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2, "mat_type": "aij"}
STARS = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-8,
    "ksp_max_it": 200,
    "pc_type": "mg",
    "mg_levels": {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"},
    "mg_coarse": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
}


def unit_mesh(tdim: int, n: int):
    msh = fd.UnitSquareMesh(n, n, diagonal="right") if tdim == 2 else fd.UnitCubeMesh(n, n, n)
    msh.coordinates.cell_node_map()  # a mesh is not finished until it is used
    return msh


def stiffness(V, m: int):
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    for _ in range(m):
        u, v = fd.grad(u), fd.grad(v)
    return fd.inner(u, v) * fd.dx(degree=2 * (V.ufl_element().degree() - m))


def refill_time(form, **options) -> float:
    assembler, tensor = get_assembler(form, **options), fd.assemble(form, **options)
    return best_time(lambda: assembler.assemble(tensor=tensor))


def assemble(family: str, degree: int, tdim: int, m: int, n: int) -> dict[str, float]:
    def first_matrix(msh):
        a = stiffness(fd.FunctionSpace(msh, family, degree), m)
        fd.assemble(a)
        return a

    meshes = unit_mesh(tdim, n), unit_mesh(tdim, n)
    cold = timed(lambda: first_matrix(meshes[0]))[1]
    a, first = timed(lambda: first_matrix(meshes[1]))
    return {"refill": refill_time(a), "first": first, "cold": cold}


def solve() -> dict[str, float]:
    def job(msh):
        V, (x, y) = fd.FunctionSpace(msh, HCT, 3), fd.SpatialCoordinate(msh)
        exact = (fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2
        L = fd.div(fd.grad(fd.div(fd.grad(exact)))) * fd.TestFunction(V) * fd.dx(degree=8)
        clamp, options = fd.DirichletBC(V, 0, "on_boundary"), MUMPS | {"pc_type": "cholesky"}
        fd.solve(stiffness(V, 2) == L, fd.Function(V), bcs=clamp, solver_parameters=options)

    job(unit_mesh(2, 2))
    msh, meshing = timed(lambda: unit_mesh(2, 128))
    seconds = timed(lambda: job(msh))[1]
    return {"from_mesh": seconds, "in_all": meshing + seconds, "peak_mb": peak_mb()}


def cube(n: int, solver: str) -> dict[str, float]:
    """Walkington's element, clamped by Nitsche's method: DirichletBC would fix curvatures too."""

    penalty, levels = 20, 2 if solver == "multigrid" else 0
    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": solver}

    def job(n):
        msh = unit_mesh(3, n >> levels)
        msh = fd.MeshHierarchy(msh, levels)[-1] if levels else msh
        V, x = fd.FunctionSpace(msh, "Walkington", 5), fd.SpatialCoordinate(msh)
        u, v, normal = fd.TrialFunction(V), fd.TestFunction(V), fd.FacetNormal(msh)
        exact = (fd.sin(fd.pi * x[0]) * fd.sin(fd.pi * x[1]) * fd.sin(fd.pi * x[2])) ** 2

        def reactions(u, v):
            hessian = fd.grad(fd.grad(u))
            return fd.dot(fd.div(hessian) * v - hessian * fd.grad(v), normal)

        stiff = fd.Constant(penalty * 5**2 * n)
        clamp = stiff * fd.inner(fd.grad(u), fd.grad(v)) + stiff**3 / penalty**2 * u * v
        a = stiffness(V, 2) + (reactions(u, v) + reactions(v, u) + clamp) * fd.ds(degree=10)
        L = fd.div(fd.grad(fd.div(fd.grad(exact)))) * v * fd.dx(degree=8)
        options = {"mat_type": "aij"} | (STARS if levels else direct)
        fd.solve(a == L, w := fd.Function(V), solver_parameters=options)
        return w, exact

    job(4)  # compiles, which takes about ten minutes
    (w, exact), seconds = timed(lambda: job(n))
    figures = {"dofs": w.function_space().dim(), "seconds": seconds, "peak_mb": round(peak_mb())}
    return figures | {"error": fd.assemble((w - exact) ** 2 * fd.dx(degree=12)) ** 0.5}


def steps(name: str, lag: bool) -> dict[str, float]:
    job, n, components = JOBS[name]
    msh, options = unit_mesh(2, n), MUMPS | {"pc_type": "cholesky" if components else "lu"}

    def first_step():
        V = (
            fd.FunctionSpace(msh, HCT, 3)
            if components is None
            else fd.VectorFunctionSpace(msh, HCT, 3, dim=components)
        )
        u, u_old, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
        start, F = job(u, u_old, v, fd.SpatialCoordinate(msh))
        projection = fd.inner(fd.TrialFunction(V), v) * fd.dx == fd.inner(start, v) * fd.dx(
            degree=12
        )
        fd.solve(projection, u, solver_parameters=options)
        newton = {"snes_rtol": 1e-10, "snes_linesearch_type": "basic"}
        newton |= LAG | {"ksp_type": "gmres"} if lag else {"ksp_type": "preonly"}
        problem = fd.NonlinearVariationalProblem(F, u)
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options | newton)

        def step():
            u_old.assign(u)
            solver.solve()

        step()
        return step, F, u

    (step, F, u), first = timed(first_step)
    figures = {"step": timed(lambda: [step() for _ in range(STEPS)])[1] / STEPS, "first": first}
    figures |= {
        "residual": refill_time(F),
        "jacobian": refill_time(fd.derivative(F, u), mat_type="aij"),
    }
    return figures | {"check": fd.assemble(fd.inner(u, u) * fd.dx)}


if __name__ == "__main__":
    sys.argv = ARGUMENTS
    main(lambda: print(__doc__))
