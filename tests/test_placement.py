"""Where readings and queries land, and that units do not matter."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pm_source as ps
from support import SIGMA, bump, simulate, small_problem, unit_domain


def test_a_disc_in_map_coordinates_is_the_unit_disc_rescaled():
    def fit(radius, centre):
        domain = ps.Domain.ellipse(radius, radius, center=centre, size=radius / 6)
        pde = ps.EllipticPDE(domain, boundary=ps.Robin(2 / radius, 0))
        points = domain.nodes[domain.boundaries["outer"]].mean(axis=1)
        values = 2 + np.sin(3 * (points[:, 0] - centre[0]) / radius)
        return ps.SourceProblem(
            pde, ps.Readings(points, values), ps.MaternPrior(length=radius / 2), 0.01
        ).fit()

    unit, mapped = fit(1, (0, 0)), fit(1000, (441871.6, 6329700.7))
    assert np.allclose(np.array(mapped.source()) * 1e6, unit.source(), rtol=1e-5, atol=1e-3)
    assert not any("outside" in note for note in mapped.warnings)


PRIORS = [ps.MaternPrior(1.5), ps.SeriesPrior(terms=20)]
NOISES = [None, ps.InverseGamma()]


@settings(max_examples=12)
@given(
    st.floats(-6, 6),
    st.floats(-1e3, 1e3),
    st.floats(-8, 8),
    st.sampled_from(PRIORS),
    st.sampled_from(NOISES),
)
def test_units_do_not_matter(log_length, shift, log_value, prior, noise):
    outline = np.array([[0, 0], [1.1, 0.05], [1, 1], [0.1, 0.9]])
    base = simulate(ps.EllipticPDE(ps.Domain.polygon(outline, size=0.13)), 80)

    def answers(length, offset, value):
        pde = ps.EllipticPDE(ps.Domain.polygon(length * (outline + offset), size=0.13 * length))
        readings = ps.Readings(length * (base.points + offset), value * base.values)
        fit = ps.SourceProblem(pde, readings, prior, noise).fit()
        return (
            np.array(fit.source()) * length**2 / value,
            fit.noise.mean / value,
            fit.log_evidence + 80 * np.log(value),
        )

    expected, found = answers(1, 0, 1), answers(10**log_length, shift, 10**log_value)
    assert np.allclose(found[0], expected[0], atol=1e-4)
    assert np.allclose(found[1:], expected[1:], rtol=1e-4)


def test_readings_on_a_curve_between_nodes_are_moved_and_reported():
    pde = ps.EllipticPDE(ps.Domain.ellipse(1, 1, size=0.2), boundary=ps.Robin(1.0, 0))
    middles = pde.domain.nodes[pde.domain.boundaries["outer"]].mean(axis=1)
    curve, prior = (
        middles / np.linalg.norm(middles, axis=1, keepdims=True),
        ps.MaternPrior(length=0.5, scale=1),
    )
    with pytest.warns(ps.SourceWarning, match=f"{len(curve)} reading.* nearest point"):
        moved = ps.SourceProblem(pde, ps.Readings(curve, curve[:, 0]), prior, 0.01)
    assert np.allclose(
        moved.G, ps.SourceProblem(pde, ps.Readings(middles, curve[:, 0]), prior, 0.01).G
    )
    assert "nearest point" in moved.fit().warnings[0]


def test_a_reading_well_outside_is_refused_with_its_row_and_distance(tmp_path):
    (tmp_path / "r.csv").write_text("x,y,value\n0.5,0.5,1\n\n1.25,0.5,2\n")
    with pytest.raises(ValueError, match=r"row 4 at \(1.25, 0.5\), by 0.25"):
        ps.SourceProblem(
            ps.EllipticPDE(unit_domain()), ps.Readings.read(tmp_path / "r.csv"), ps.MaternPrior()
        )


@pytest.mark.parametrize(
    "hint, points",
    [("swapped", [[6.3e6, 4.4e5], [6.301e6, 4.41e5]]), ("degrees", [[10.1, 57.0], [10.2, 57.1]])],
)
def test_likely_mistakes_in_coordinates_get_a_hint(hint, points):
    pde = ps.EllipticPDE(ps.Domain.rectangle([4.3e5, 6.29e6], [4.5e5, 6.31e6], size=4000))
    with pytest.raises(ValueError, match=hint):
        ps.SourceProblem(pde, ps.Readings(points, [1, 2]), ps.MaternPrior())


def test_a_query_is_the_same_alone_and_among_others():
    fit = small_problem(noise=ps.InverseGamma()).fit()
    points = np.vstack([[[0.5, 0.5], [0.25, 0.3], [1, 0.4]], fit.domain.sample(500, seed=0)])
    for query in (fit.source, fit.solution):
        together = np.array(query(points))
        for index in range(4):
            assert np.allclose(
                np.ravel(query(points[[index]])), together[:, index], rtol=1e-6, atol=1e-12
            )


def test_memory_grows_with_readings_plus_triangles():
    pde = ps.EllipticPDE(unit_domain(2, 1 / 123), order=1)
    readings = simulate(pde, 30_000)
    tracemalloc.start()
    fit = ps.SourceProblem(pde, readings, ps.SeriesPrior(1.5, scale=10, terms=30), SIGMA).fit()
    mean, peak = fit.source(readings.points).mean, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(pde.domain.cells) >= 30_000
    assert peak < 2000 * (len(readings) + len(pde.domain.cells))  # their product would take 7 GB
    assert np.sqrt(np.mean((mean - bump(*readings.points.T)) ** 2)) < 0.02
