import meshio
import numpy as np
import pytest

import pm_source as ps
from support import unit_domain

OUTSIDE = {
    "scikit-fem/annulus.msh": (0.735267, "inter exter"),
    "scikit-fem/square.msh": (1, "left right top"),
    "scikit-fem/oriented_squares.msh": (1, ""),
    "scikit-fem/internal.msh": (1, "bottom right top left"),
    "scikit-fem/ex28.msh": (30, ""),
    "scikit-fem/quadratic_tri.msh": (0.775666, ""),
    "scikit-fem/mixedtriquad.msh": (0.386444, "boundary"),
    "scikit-fem/box.msh": (1, "front back top"),
    "scikit-fem/quadratic_sphere_tet.msh": (0.505397, ""),
    "meshio/insulated-2.2.msh": (27.854364, "convection"),
    "meshio/insulated-4.1.msh": (27.854364, "convection"),
    "vtuinterface/square_1e2_pcs_0_ts_1_t_1.000000.vtu": (1, ""),
}


def assert_patch_test(domain):
    def plane(*x):
        return 1 + sum((axis + 1) * value for axis, value in enumerate(x))

    points = domain.sample(30, seed=0)
    for order in (1, 2):
        u = ps.EllipticPDE(domain, boundary=ps.Dirichlet(plane), order=order).solve()
        assert np.allclose(u(points), plane(*points.T), rtol=1e-10)


@pytest.mark.parametrize("name", OUTSIDE)
def test_outside_meshes(shared, name):
    domain = ps.Domain.read(shared / "meshes" / name)
    assert domain.measure == pytest.approx(OUTSIDE[name][0], abs=1e-6)
    assert set(domain.boundaries) == set(OUTSIDE[name][1].split())
    assert_patch_test(domain)
    if "insulated" in name:
        assert sum(map(len, (domain.regions["wire"], domain.regions["insulation"]))) == len(
            domain.cells
        )


def test_a_surface_in_3d_is_refused(shared):
    with pytest.raises(ValueError, match="surface in 3D"):
        ps.Domain.read(shared / "meshes/vtuinterface/example4postprocessing.vtu")


@pytest.mark.parametrize("unused", ["first", "last"])
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    "suffix, kind",
    [("vtu", "vtu"), ("xdmf", "xdmf"), ("inp", "abaqus"), ("msh", "gmsh22"), ("msh", "gmsh")],
)
def test_formats_with_a_point_in_no_cell(tmp_path, suffix, kind, dim, unused):
    square, first = unit_domain(dim, 0.25), unused == "first"
    nodes = np.insert(
        np.pad(square.nodes, [(0, 0), (0, 3 - dim)]), 0 if first else len(square.nodes), 7.0, axis=0
    )
    meshio.Mesh(nodes, [(("line", "triangle", "tetra")[dim - 1], square.cells + first)]).write(
        tmp_path / f"m.{suffix}", kind
    )
    domain = ps.Domain.read(tmp_path / f"m.{suffix}")
    assert np.array_equal(domain.nodes, square.nodes)
    assert_patch_test(domain)


def test_abaqus_sets_name_regions_and_boundaries(tmp_path):
    (tmp_path / "m.inp").write_text(
        "*NODE\n1,0,0\n2,1,0\n3,2,0\n4,0,1\n5,1,1\n6,2,1\n"
        "*ELEMENT, TYPE=CPS4, ELSET=steel\n1,1,2,5,4\n*ELEMENT, TYPE=CPS3, "
        "ELSET=foam\n2,2,3,6\n3,2,6,5\n"
        "*NSET, NSET=hot\n1,4\n*NSET, NSET=cold\n3,6\n"
    )
    domain = ps.Domain.read(tmp_path / "m.inp")
    sides = {"hot": ps.Dirichlet(1), "cold": ps.Dirichlet(0), "default": ps.Neumann(0)}
    assert ps.EllipticPDE(domain, {"steel": 3, "foam": 1}, boundary=sides).solve()(
        1.0, 0.5
    ) == pytest.approx(0.75)


def test_hexahedra_and_mesh_data(tmp_path):
    nodes = np.array(list(np.ndindex(3, 3, 3)), dtype=float)
    cells = [
        np.dot(low, [9, 3, 1]) + np.array([0, 9, 12, 3, 1, 10, 13, 4])
        for low in np.ndindex(2, 2, 2)
    ]
    data = {
        "point_data": {"height": nodes[:, 2]},
        "cell_data": {"MaterialIDs": [np.arange(8) // 4]},
    }
    meshio.Mesh(nodes, [("hexahedron", cells)], **data).write(tmp_path / "m.vtu")
    domain = ps.Domain.read(tmp_path / "m.vtu")
    assert (domain.measure, list(domain.regions)) == (pytest.approx(8), ["0", "1"])
    assert domain.data("height")(0.3, 0.4, 1.7) == pytest.approx(1.7)
    assert domain.data("MaterialIDs")(1.3, 0.4, 1.7) == 1
    assert_patch_test(domain)


@pytest.mark.parametrize("name", ["m.msh", "m.vtu", "m.xdmf", "m.inp", "m.what"])
def test_a_damaged_mesh_is_an_error_and_not_an_exit(tmp_path, name):
    (tmp_path / name).write_text("$MeshFormat\n4.1 0" if name == "m.msh" else "nonsense")
    with pytest.raises(ValueError, match="[Ee]xport it again"):
        ps.Domain.read(tmp_path / name)
