"""A likelihood of your own: half the sensors are of a second make, which reads too high."""

import numpy as np
import pymc as pm

import pm_source as ps
from pm_source.study import benchmark

true_bias, clean = 0.002, benchmark.readings(200)
second_make = np.arange(len(clean)) % 2
readings = ps.Readings(clean.points, clean.values + true_bias * second_make)
problem = ps.SourceProblem(benchmark.pde(), readings, benchmark.SERIES, benchmark.SIGMA)

with pm.Model() as model:
    field = problem.pymc_forward(problem.pymc_prior())
    bias = pm.Normal("bias", 0, 0.01)
    pm.Normal("y", field + bias * second_make, benchmark.SIGMA, observed=readings.values)

if __name__ == "__main__":
    idata = pm.sample(model=model, random_seed=1)
    found = idata.posterior["bias"].values
    print(f"bias: {found.mean():.5f} ± {found.std():.5f} (truth {true_bias})")
    print("total source:", problem.from_pymc(idata).integral())
