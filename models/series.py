"""The paper's series prior, written out in PyMC and checked against the exact posterior."""

import pymc as pm

import pm_source as ps
from pm_source.study import benchmark

pde, readings, sigma = benchmark.pde(), benchmark.readings(200), benchmark.SIGMA
problem = ps.SourceProblem(pde, readings, ps.SeriesPrior(alpha=1.5, scale=1, terms=84), sigma)
eigenvalues = ps.EllipticPDE(pde.domain).eigenpairs(84).values

with pm.Model(coords={"coefficient": range(84)}) as model:
    coefficients = pm.Normal("coefficients", 0, eigenvalues**-0.75, dims="coefficient")
    pm.Normal("y", pm.math.dot(problem.G, coefficients), sigma, observed=readings.values)

if __name__ == "__main__":
    idata = pm.sample(1500, model=model, random_seed=1)
    comparison = ps.compare(problem.fit(), problem.from_pymc(idata))
    print(comparison)
