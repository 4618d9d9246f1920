import numpy as np
import pytest
import shapely
import skfem

import pm_source as ps


def edges_and_angles(domain):
    corners = domain.nodes[domain.cells]
    a, b, c = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).T
    cosines = [(p**2 + q**2 - r**2) / (2 * p * q) for p, q, r in ((a, b, c), (b, c, a), (c, a, b))]
    return np.concatenate([a, b, c]), np.degrees(np.arccos(cosines))


def circle(radius, count, centre=(0, 0)):
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return centre + radius * np.column_stack([np.cos(angle), np.sin(angle)])


@pytest.mark.parametrize("count", [64, 20_000])
def test_a_finely_drawn_outline_gives_a_quality_mesh_at_the_size_asked(count):
    domain = ps.Domain.polygon(circle(1, count), holes=[circle(0.3, count, (0.2, 0))], size=0.08)
    edges, angles = edges_and_angles(domain)
    assert np.median(edges) == pytest.approx(0.08, rel=0.1)
    assert angles.min() > 24
    assert len(domain.nodes) < 750
    assert domain.measure == pytest.approx(np.pi * 0.91, rel=0.01)
    hole = domain.nodes[domain.boundaries["hole_1"]]
    assert np.allclose(np.linalg.norm(hole - [0.2, 0], axis=-1), 0.3, atol=0.005)


def test_corners_are_kept():
    shape = shapely.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
    assert ps.Domain.polygon(shape, size=0.17).measure == pytest.approx(3, rel=1e-12)


def test_an_ellipse_is_turned_and_filled():
    domain = ps.Domain.ellipse(2, 0.5, angle=np.pi / 4, size=0.05)
    assert domain.measure == pytest.approx(np.pi, rel=2e-3)
    assert domain.contains([[1.3, 1.3], [1.3, -1.3]]).tolist() == [True, False]
    assert edges_and_angles(domain)[1].min() > 24


@pytest.mark.parametrize(
    "mesh", [skfem.MeshLine, skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex]
)
def test_scikit_fem_meshes_pass_a_patch_test(mesh):
    domain = ps.Domain(mesh().refined(2))
    points = domain.sample(20, seed=0)
    u = ps.EllipticPDE(domain, boundary=ps.Dirichlet(lambda *x: x[0] ** 2)).solve(-2)
    assert domain.measure == pytest.approx(1)
    assert np.allclose(u(points), points[:, 0] ** 2)


def test_names_can_be_added():
    domain = ps.Domain.rectangle([0, 0], [2, 1], size=0.25)
    domain = domain.with_boundaries(inlet=lambda x, y: (x < 1e-9) & (y < 0.5)).with_regions(
        east=lambda x, y: x > 1.5
    )
    assert len(domain.boundaries["inlet"]) == 2
    assert len(domain.regions["east"]) == len(domain.cells) / 4
