"""The designs of the source works' studies, and of the package's own calibration."""

from itertools import pairwise
from statistics import NormalDist
from typing import Any

from .. import models

_PEZZOTT = {
    "entry": "Dirichlet(40, 15, 10, 20, 10, 5)",
    "phi": "Beta([146.3, 139.875, 95.6, 80.1, 127.2], [62.7, 46.625, 143.4, 8.9, 31.8])",
}


def _habitat(regions: int) -> dict[str, Any]:
    """540 m in equal regions, with centres from a mixture of two normals."""
    width = 540 / regions
    below = [
        0.6 * NormalDist(150, 50).cdf(width * i) + 0.4 * NormalDist(350, 50).cdf(width * i) for i in range(regions + 1)
    ]
    return {
        "regions": regions,
        "width": width,
        "pi": [round((b - a) / (below[-1] - below[0]), 12) for a, b in pairwise(below)],
    }


def _calibration() -> dict[str, Any]:
    """A scenario for each model whose record has one, and then their variants."""
    records = models._RECORDS.values()
    chosen = [(record, record.calibration) for record in records if record.calibration]
    scenarios = [
        {
            "model": record.name,
            "parameters": own.parameters.split(),
            "simulate": own.simulate,
            "fit": {**own.fit, "priors": own.priors},
        }
        for record, own in chosen + [(record, own) for record in records for own in record.variants]
    ]
    return {"calibrate": True, "scenarios": scenarios}


BUILT_IN: dict[str, dict[str, Any]] = {
    "regional": {
        "model": "regional-jolly-seber",
        "simulate": _PEZZOTT | {"regions": 50, "sigma": 1},
        "vary": {"expected": [1000, 2000, 3000], "omega": [0.6, 0.8, 1], "p": [0.2, 0.3]},
        "parameters": ["N", "p", "mu", "sigma", "omega"],
    },
    "spatial": {
        "model": "spatial-jolly-seber",
        "simulate": _PEZZOTT | _habitat(18),
        "vary": {"N": [300, 600, 1200], "p": [0.2, 0.3], "sigma": [20, 30, 40]},
        "scenarios": [
            {"simulate": {"N": 600, "p": 0.2, "sigma": sigma} | _habitat(regions)}
            for regions in (12, 36)
            for sigma in (20, 30, 40)
        ],
        "parameters": ["N", "p", "sigma"],
    },
    "state-space": {
        "model": "state-space",
        "replicates": 300,
        "simulate": {"K": 100, "years": 20, "burn_in": 2000},
        "fit": {"preset": "nicolette2008"},
        "scenarios": [
            {
                "simulate": {"curve": curve, rate: value, "sigma_process": process, "sigma_obs": observation},
                "fit": {"curve": curve},
                "parameters": ["K", rate, "sigma_process", "sigma_obs"],
            }
            for curve, rate, value in (("beverton-holt", "lambda", 4.48), ("ricker", "r", 1.5))
            for process, observation in ((0.2, 0.2), (0.2, 0.05), (0.05, 0.2))
        ],
    },
    "richards": {
        "model": "growth",
        "simulate": {"K": 9000, "r": 0.7, "sigma": 8**-0.5, "burn_in": 4000},
        "vary": {"shape": [1, 0.6], "years": [950, 100]},
        "compare": {"profile": {"method": "profile"}},
        "parameters": ["shape", "r", "K", "sigma"],
    },
    "calibration": _calibration(),
}
