import arviz as az
import h5py
import numpy as np
import pytest

import pm_source as ps
from support import ROOT, SIGMA, simulate, small_problem, unit_domain

STORED = ROOT / "tests/data"


def answers(fit):
    points = [[0.3, 0.4], [0.8, 0.1]]
    numbers = [
        fit.source(points),
        fit.solution(points),
        fit.integral("west"),
        fit.noise,
        fit.loo().elpd,
    ]
    numbers += [fit.band(points), fit.exceedance(0.1), fit.design(2).variance, fit.log_evidence]
    return np.concatenate([np.ravel(part) for part in numbers])


@pytest.mark.parametrize("method", ["exact", "gibbs"])
@pytest.mark.parametrize(
    "prior, noise, boundary",
    [
        (ps.MaternPrior(), None, ps.Dirichlet(0)),
        (ps.SeriesPrior(terms=15), ps.InverseGamma(), ps.Dirichlet(ps.Gaussian(0, 0.1, length=1))),
        (ps.MaternPrior(length=0.3), SIGMA, ps.Neumann(0)),
    ],
)
def test_a_loaded_fit_answers_as_the_saved_one(tmp_path, prior, noise, boundary, method):
    domain = unit_domain().with_regions(west=lambda x, y: x < 0.5)
    pde = ps.EllipticPDE(domain, lambda x, y: 1 + x, boundary=boundary)
    fit = ps.SourceProblem(pde, simulate(ps.EllipticPDE(domain)), prior, noise).fit(
        method, seed=0, draws=100
    )
    fit.save(tmp_path / "first.nc")
    ps.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    loaded = ps.load(tmp_path / "second.nc")
    assert np.allclose(answers(loaded), answers(fit), rtol=1e-9)
    assert repr(loaded) == repr(fit)
    assert np.array_equal(
        az.from_netcdf(tmp_path / "first.nc").posterior["coefficients"],
        loaded.idata.posterior["coefficients"],
    )


def test_the_stored_file_of_version_1_still_opens():
    """Its model: -u'' = f on (0, 1), one sine term of variance 1, and u(0.5) = 0.1 ± 0.01."""
    fit, response = ps.load(STORED / "version_1.nc"), np.sqrt(2) / np.pi**2
    variance = 1 / (1 + (response / 0.01) ** 2)
    expected = np.sqrt(2) * np.array([variance * response * 0.1 / 0.01**2, np.sqrt(variance)])
    assert np.allclose(np.ravel(fit.source([0.5])[:2]), expected, rtol=1e-3)
    assert fit.solution([0.5]).mean == pytest.approx(expected[0] / np.pi**2, rel=1e-3)
    assert fit.readings.names == ["middle"]
    assert az.from_netcdf(STORED / "version_1.nc").posterior["coefficients"].shape == (2, 5, 1)


@pytest.fixture
def saved(tmp_path):
    small_problem().fit(draws=10).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("damage", ["empty", "cut short", "one number"])
def test_damage_is_named(saved, damage):
    if damage == "one number":
        with h5py.File(saved, "r+") as file:
            file["posterior/coefficients"][0, 0, 0] += 1
    else:
        saved.write_bytes(saved.read_bytes()[: 0 if damage == "empty" else 20_000])
    with pytest.raises(ValueError, match="damaged"):
        ps.load(saved)


def test_a_later_version_is_named(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["pm_source_format"] = 99
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        ps.load(saved)


def test_an_interrupted_save_leaves_the_earlier_file(saved, monkeypatch):
    def interrupted(self, path, **_):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr("xarray.DataTree.to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        small_problem().fit(draws=10).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
