"""An inverse-gamma prior on sigma², sampled by the Gibbs step inside `pm.sample`."""

import pymc as pm

import pm_source as ps
from pm_source.study import benchmark

problem = ps.SourceProblem(
    benchmark.pde(), benchmark.readings(1000), benchmark.SERIES, noise=ps.InverseGamma()
)
model = problem.to_pymc()

if __name__ == "__main__":
    with model:
        idata = pm.sample(1500, tune=100, step=problem.gibbs_step(), random_seed=1)
    fit = problem.from_pymc(idata)
    comparison = ps.compare(problem.fit(), fit)
    print(fit.noise, comparison, sep="\n")
