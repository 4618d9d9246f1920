"""Studies of a method's long-run behaviour, for any problem, and the paper's benchmark."""

from pm_source.study import benchmark
from pm_source.study.calibration import calibrate
from pm_source.study.coverage import coverage_study
from pm_source.study.noise import nearest_neighbour_noise, rice_noise
from pm_source.study.theory import asymptotic_sd, bvm_variance

__all__ = [
    "asymptotic_sd",
    "benchmark",
    "bvm_variance",
    "calibrate",
    "coverage_study",
    "nearest_neighbour_noise",
    "rice_noise",
]
