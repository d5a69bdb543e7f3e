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
    header('Convection-diffusion 40,000, 64 frequencies', 'no pool, s', f'{len(pool)} ranks, s', 'ratio')
    # Without a pool, a transfer function is evaluated on one core and a matrix model on all of them.
    for name, model in (
        ('as a TransferFunction', convection_diffusion_model(200).transfer_function),
        ('as an LTIModel', convection_diffusion_model(200)),
    ):
        parallel = timed(lambda model=model: sample(model, omega, pool=pool))[0]
        with threadpool_limits(1):
            alone = timed(sample, model, 1.001 * omega)[0]  # other points, since pyMOR caches evaluations
        row(name, alone, parallel, alone / parallel)


if __name__ == '__main__':
    main()
