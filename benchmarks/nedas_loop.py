"""NEDAS's side of local_analysis.py, in a process of its own: `nedas_loop.py PROBLEM.npz ANALYSIS.npy`.

It saves its analysis of each forecast. It then answers each line of its input, the number of a forecast, with the
processor and wall seconds of one analysis.
"""

import sys
import time

import numba
import numpy as np
from NEDAS.assim_tools.assimilators.ETKF.core import ensemble_transform_weights


@numba.njit(parallel=numba.get_num_threads() > 1)
def analyse(members, y, error_sd, sites, neighbours, roots):
    """Every variable is observed. NEDAS squares its local factor, so it is given the square `roots` of the taper."""
    analysis, no_rotation = np.empty_like(members), np.eye(len(members))
    for domain in numba.prange(len(sites)):
        near = neighbours[domain]
        weights = ensemble_transform_weights(
            y[near], error_sd[near], members[:, near], roots[domain], no_rotation, True
        )
        for site in sites[domain]:
            analysis[:, site] = members[:, site].copy() @ weights
    return analysis


def main(problem_path, analysis_path):
    problem = dict(np.load(problem_path))
    fixed = [problem[name] for name in ("error_sd", "sites", "neighbours", "roots")]
    cycles = list(zip(problem["forecasts"], problem["values"], strict=True))
    np.save(analysis_path, [analyse(*cycle, *fixed) for cycle in cycles])
    for line in sys.stdin:
        processor, wall = time.process_time(), time.perf_counter()
        analyse(*cycles[int(line)], *fixed)
        print(time.process_time() - processor, time.perf_counter() - wall, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
