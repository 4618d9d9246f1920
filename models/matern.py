"""A Matérn prior in the fast form, with its length and scale learned from the readings."""

import pymc as pm

import pm_source as ps
from pm_source.study import benchmark

problem = ps.SourceProblem(
    benchmark.pde(0.1), benchmark.readings(200), ps.MaternPrior(nu=2.5), benchmark.SIGMA
)
model = problem.to_pymc()

if __name__ == "__main__":
    idata = pm.sample(1500, model=model, random_seed=1)
    comparison = ps.compare(problem.fit(), problem.from_pymc(idata))
    print(comparison)
