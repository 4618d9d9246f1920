"""Write the readings that the model files here use, from finer meshes than theirs."""

import numpy as np

import pm_source as ps
from pm_source.study import benchmark


def plume():
    pde = ps.EllipticPDE(
        ps.Domain.rectangle([0, 0], [4, 2], size=0.03),
        diffusivity=[[0.08, 0], [0, 0.04]],
        velocity=lambda x, y: (2.0, 0.2 * np.sin(x)),
        reaction=0.1,
        boundary={"left": ps.Dirichlet(0.05), "default": ps.Neumann(0)},
    )
    field = pde.solve(lambda x, y: np.exp(-((x - 1) ** 2 + (y - 1.2) ** 2) / 0.08) / (0.08 * np.pi))
    rng = np.random.default_rng(0)
    points = pde.domain.sample(250, seed=rng)
    return ps.Readings(points, field(points) + rng.normal(0, 0.01, len(points)))


if __name__ == "__main__":
    for name, readings in {"benchmark": benchmark.readings(500), "plume": plume()}.items():
        rows = np.column_stack([readings.points, readings.values])
        np.savetxt(f"{name}.csv", rows, "%.6f", ",", header="x,y,value", comments="")
