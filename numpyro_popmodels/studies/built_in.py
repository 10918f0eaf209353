"""The designs of the source works' studies, and of the package's own calibration."""

from itertools import pairwise
from statistics import NormalDist
from typing import Any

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


def _calibrated(
    model: str, parameters: str, priors: dict[str, str], simulate: Any = None, **fit: Any
) -> dict[str, Any]:
    return {
        "model": model,
        "parameters": parameters.split(),
        "simulate": simulate or {},
        "fit": {"priors": priors, **fit},
    }


_RATES = {"phi": "Beta([7, 7, 7, 7, 7], 3)", "p": "Beta(8, 12)"}
_OPEN = _RATES | {"entry": "Dirichlet(8, 3, 3, 3, 3, 3)"}
_TOTAL = {"N": "NegativeBinomial2(300, 20)"}
_CURVE = {"K": "LogNormal(8, 0.3)", "r": "Gamma(10, 25)"}
_PATH = _CURVE | {"N0": "LogNormal(7.3, 0.3)", "sigma_process": "Gamma(10, 80)"}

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
    "calibration": {
        "calibrate": True,
        "scenarios": [
            _calibrated("jolly-seber", "N p phi entry alive", _OPEN | _TOTAL),
            _calibrated("cormack-jolly-seber", "p phi", _RATES, {"N": 300}),
            _calibrated(
                "regional-jolly-seber",
                "N N_unvisited p mu sigma omega",
                _OPEN | {"mu": "Normal(2.5, 0.3)", "sigma": "Gamma(10, 14)", "omega": "Beta(8, 3)"},
                {"regions": 13, "unvisited": 3},
            ),
            _calibrated(
                "spatial-jolly-seber",
                "N p sigma pi",
                _OPEN | _TOTAL | {"sigma": "LogNormal(3, 0.3)", "pi": "Dirichlet(3, 3, 3, 3)"},
                {"regions": 4},
            ),
            _calibrated(
                "growth",
                "r K shape sigma",
                _CURVE | {"shape": "Gamma(8, 8)", "sigma": "Gamma(10, 60)"},
                {"years": 30, "N0": 500},
            ),
            _calibrated(
                "state-space",
                "r K N0 sigma_process sigma_obs",
                _PATH | {"sigma_obs": "Gamma(10, 80)"},
                {"years": 16, "missing": 0.1},
            ),
            _calibrated(
                "mark-resight",
                "r K shape N0 sigma_process",
                _PATH | {"shape": "Gamma(20, 20)"},
                {"years": 10, "seen": 60},
            ),
            _calibrated(
                "surplus-production",
                "r K psi q sigma_process sigma_obs MSY",
                _CURVE
                | {
                    "psi": "LogNormal(-0.1, 0.1)",
                    "q": "LogNormal(-5, 0.5)",
                    "sigma_process": "Gamma(10, 160)",
                    "sigma_obs": "Gamma(10, 70)",
                },
                {
                    "catch": [100, 150, 200, 250, 300, 350, 350, 350, 300, 250, 200, 150, 150, 150, 150, 150],
                    "attempts": 1,
                },
            ),
            _calibrated(
                "depletion", "N q M remaining", _TOTAL | {"q": "LogNormal(-4.5, 0.3)", "M": "LogNormal(-3, 0.5)"}
            ),
            _calibrated(
                "catch-at-age",
                "M q sigma delta",
                {
                    "M": "LogNormal(-1.4, 0.3)",
                    "q": "LogNormal(-8, 0.3)",
                    "sigma": "Gamma(10, 40)",
                    "sigma_delta": "Gamma(5, 30)",
                    "N_cohort": f"LogNormal({[12] * 12}, 1)",
                },
                {"years": 8, "ages": 5, "deaths": "expected"},
            ),
        ],
    },
}
