"""A fit as ArviZ's groups."""

from typing import Any

import numpy as np

from pm_source import limits
from pm_source.results.predictive import Predictive

_POINTWISE_BYTES = limits.DRAW_BYTES // 2


def datasets(predictive: Predictive, *, replicates: bool = True) -> dict[str, Any]:
    import xarray as xr

    record, draws = predictive.record, predictive.draws
    readings, outcome, by_draw = record.readings, record.outcome, ("chain", "draw")

    def dataset(variables: dict[str, Any]) -> Any:
        data = xr.Dataset(
            variables, attrs={"inference_library": "pm_source", "method": record.method}
        )
        return data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items()})

    posterior: dict[str, Any] = {"coefficients": ((*by_draw, "coefficient"), draws.coefficients)}
    posterior |= {name: (by_draw, values) for name, values in draws.scalars.items()}
    if draws.boundary.size:
        posterior["boundary"] = (*by_draw, "boundary_mode"), draws.boundary
    constants: dict[str, Any] = {
        k: v for k, v in outcome.hyperparameters.items() if k not in posterior
    }
    constants["points"] = ("reading", "axis"), readings.points
    groups = {
        "posterior": dataset(posterior),
        "observed_data": dataset({"y": ("reading", readings.values)}),
        "constant_data": dataset(constants),
    }
    if draws.stats:
        groups["sample_stats"] = dataset({k: (by_draw, v) for k, v in draws.stats.items()})
    if 8 * draws.count * len(readings) <= _POINTWISE_BYTES:
        likelihood, replicated = predictive.pointwise()
        groups["log_likelihood"] = dataset({"y": ((*by_draw, "reading"), likelihood)})
        if replicates:
            groups["posterior_predictive"] = dataset({"y": ((*by_draw, "reading"), replicated)})
    return groups
