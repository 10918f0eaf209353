"""Run one Stan program, in a Python that has pystan. Arguments: the job as JSON, and where to write the result.

Chains run one to a core. The time is Stan's own count of warm-up and sampling, as if no core ever waited for another.
"""

import json
import re
import sys
from pathlib import Path

import numpy as np
import stan

job = json.loads(Path(sys.argv[1]).read_text())
model = stan.build(job["program"], data=job["data"])  # with a seed, pystan would replay a cached fit and its time
batches = np.array_split(range(job["chains"]), -(-job["chains"] // job["cores"]))
fits = [model.sample(num_chains=len(batch), init_radius=0.5, **job["settings"]) for batch in batches]
draws, seconds = [], 0.0
for fit in fits:
    values = np.concatenate([fit[name].reshape(-1, fit[name].shape[-1]) for name in job["main"]]).T
    draws += [values[chain :: fit.num_chains].tolist() for chain in range(fit.num_chains)]  # pystan interleaves them
    seconds += np.mean([float(re.search(rb"([0-9.e-]+) seconds \(Total\)", text)[1]) for text in fit.stan_outputs])
Path(sys.argv[2]).write_text(json.dumps({"draws": draws, "seconds": seconds}))
