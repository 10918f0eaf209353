"""Run one Stan program, in a Python that has pystan. Arguments: the job as JSON, and where to write the result.

Chains run one at a time, so that none competes for a core, and the time is Stan's own count of warm-up and sampling.
"""

import json
import re
import sys
from pathlib import Path

import numpy as np
import stan

job = json.loads(Path(sys.argv[1]).read_text())
model = stan.build(job["program"], data=job["data"])  # with a seed, pystan would replay a cached fit and its time
fits = [model.sample(num_chains=1, init_radius=0.5, **job["settings"]) for _ in range(job["chains"])]
draws = [np.concatenate([fit[name] for name in job["main"]]).T.tolist() for fit in fits]
seconds = [float(re.search(rb"([0-9.e-]+) seconds \(Total\)", fit.stan_outputs[0])[1]) for fit in fits]
Path(sys.argv[2]).write_text(json.dumps({"draws": draws, "seconds": sum(seconds)}))
