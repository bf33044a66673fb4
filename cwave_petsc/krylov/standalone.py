"""Our operator on a DMDA and a ρ that the caller owns."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ..errors import InputError
from ..grid.grid import Grid
from ..grid.vectors import reading
from ..operators.cubic import make_system
from ..operators.operators import Operators
from ..planning.compact.orders import choose_formula
from ..planning.compact.space import choose_inverse, require_fitting_sides
from ..problem import checks
from ..problem.mesh import Mesh
from ..problem.sides import checked_sides, ends_of, node_count
from ..runtime import MPI, PETSc
from ..schemes.table import make_scheme
from .assembly import create_assembled
from .matrices import CompactMat, make_shell


def create_operator(
    dm: PETSc.DMDA,
    rho: PETSc.Vec,
    time_step: float,
    *,
    mesh: Mesh | None = None,
    a: Any = 1.0,
    scheme: str = "product",
    order: int | None = None,
    fit: float | None = None,
    symmetric: bool = False,
    assembled: bool = False,
    inverse: str | None = None,
    rigid: Any = (),
    periodic: Any = None,
    **parameters: float,
) -> PETSc.Mat:
    """The Mat B_h D_ρ + στ²A_h or, if `symmetric`, its canonical form D_ρ + στ²B_h⁻¹A_h.

    The DMDA spans all nodes, boundary included, and its coordinates give the mesh unless `mesh`
    does. A boundary row holds ρ on the diagonal, and no other row reads a boundary value.
    On a `rigid` side, the unknown is the value over √2, which keeps the operator symmetric. A
    `periodic` axis is one of the DMDA's, which then lacks the mesh's last node.
    `order` and `fit` are those of -wave_order and -wave_fit.
    `parameters` are the scheme's: sigma, beta, gamma, theta, kappa. A matrix-free operator reads
    `rho` itself: after changing that, call the Mat's `assemble`.
    """
    _check_layout(dm, rho)
    dim, kinds = dm.getDim(), dm.getBoundaryType()
    wrapped = tuple(name for name, kind in zip(checks.AXES, kinds, strict=False) if kind)
    sides = checked_sides(dim, rigid=rigid, periodic=wrapped if periodic is None else periodic)
    if sides["periodic"] != wrapped:
        raise InputError("The DMDA's boundary type must be PERIODIC on just the periodic axes.")
    mesh, ends = _mesh_of(dm) if mesh is None else mesh, ends_of(dim, **sides)
    require_fitting_sides(mesh, ends)
    if mesh.dim != dim or tuple(map(node_count, mesh.cells, ends)) != dm.getSizes():
        raise InputError(
            f"The mesh has {mesh.shape} nodes and the DMDA {dm.getSizes()}. Give the DMDA one "
            "point for each node, boundary included, but for the last of a periodic axis."
        )
    a = [checks.positive("A coefficient a_k", value) for value in checks.per_axis("a", a, mesh.dim)]
    chosen = make_scheme(
        scheme, mesh, a, choose_formula(order, fit, scheme, mesh), ends, **parameters
    )
    choose_inverse(chosen, inverse)
    shift = chosen.sigma * checks.positive("time_step", time_step) ** 2

    grid, rho = Grid(dm, mesh, ends), copy.copy(rho)
    system = make_system(Operators(grid, chosen, inverse), rho, shift)
    shell = make_shell(system, canonical=symmetric)

    def release() -> None:
        grid.destroy()
        rho.destroy()

    def follow_rho() -> None:
        _check_values(grid.comm, rho)
        system.note_new_rho()

    if assembled and not isinstance(shell, CompactMat):
        release()
        raise InputError("The canonical form is dense, so it cannot be assembled. Drop assembled=.")
    shell.on_destroy = release
    mat = create_assembled(shell) if assembled else shell.create_mat()
    shell.follow_rho = follow_rho
    return mat


def _check_layout(dm: PETSc.DMDA, rho: PETSc.Vec) -> None:
    if not isinstance(dm, PETSc.DMDA) or not isinstance(rho, PETSc.Vec):
        raise InputError("create_operator takes a DMDA and a global Vec of it.")
    if dm.getDof() != 1 or set(dm.getBoundaryType()) - {0, PETSc.DM.BoundaryType.PERIODIC}:
        raise InputError(
            "The DMDA must have one degree of freedom and the boundary type NONE or PERIODIC."
        )
    comm, values = dm.getComm().tompi4py(), reading(rho)
    if comm.allreduce(values.size != np.prod(dm.getCorners()[1])):
        raise InputError("rho is not laid out as the DMDA is. Make it with dm.createGlobalVec().")
    _check_values(comm, rho)


def _check_values(comm: MPI.Comm, rho: PETSc.Vec) -> None:
    values = reading(rho)
    bad = comm.allreduce(int(np.count_nonzero(~(np.isfinite(values) & (values > 0)))))
    if bad:
        raise InputError(
            f"rho must be positive and finite, boundary included; {bad} entries are not."
        )


def _mesh_of(dm: PETSc.DMDA) -> Mesh:
    coordinates = dm.getCoordinates()
    if not coordinates:
        raise InputError("The DMDA has no coordinates. Call setUniformCoordinates, or give mesh=.")
    dim, comm = dm.getDim(), dm.getComm().tompi4py()
    corner, shape = dm.getCorners()
    points = reading(coordinates).reshape((dim, *shape), order="F")
    nodes, is_bent = [], False
    for axis in range(dim):
        along = np.moveaxis(points[axis], axis, 0).reshape(shape[axis], -1)
        is_bent |= bool(np.ptp(along, axis=1).max() > 1e-12 * np.abs(along).max())
        pieces = dict(comm.allgather((corner[axis], along[:, 0].copy())))
        nodes.append(np.concatenate([pieces[start] for start in sorted(pieces)]))
        if dm.getBoundaryType()[axis]:
            nodes[-1] = np.append(nodes[-1], 2 * nodes[-1][-1] - nodes[-1][-2])
    if comm.allreduce(is_bent):
        raise InputError("The DMDA's coordinates are not those of a rectangular mesh. Give mesh=.")
    return Mesh.from_nodes(*nodes)
