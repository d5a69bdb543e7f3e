"""Sampling on an MPI pool beside one core. Run it with: mpiexec -n 2 python tests/benchmarks/pool.py"""

import numpy as np
from harness import header, print_setup, row, timed
from pymor.parallel.default import new_parallel_pool
from threadpoolctl import threadpool_limits

from pymor_spa import sample
from pymor_spa.examples import convection_diffusion_model


def main():
    print_setup()
    pool, omega = new_parallel_pool(), np.geomspace(1, 1e5, 64)
    # As a function, the model is evaluated on one core unless there is a pool.
    function = convection_diffusion_model(200).transfer_function
    parallel = timed(lambda: sample(function, omega, pool=pool))[0]
    with threadpool_limits(1):
        alone = timed(sample, function, 1.001 * omega)[0]  # other points, since pyMOR caches evaluations
    header('Convection-diffusion 40,000', 'no pool, s', f'{len(pool)} ranks, s', 'ratio')
    row(f'{len(omega)} frequencies', alone, parallel, alone / parallel)


if __name__ == '__main__':
    main()
