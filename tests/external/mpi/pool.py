"""Samples on an MPI pool, and prints what it finds as JSON. Run by tests/test_mpi.py."""

from pymor_spa import EvaluationError, sample, sample_adaptively  # isort: skip  (before pyMOR, as users may)

import json

import numpy as np
from pymor.models.iosys import LinearDelayModel
from pymor.parallel.default import new_parallel_pool

from pymor_spa.examples import convection_diffusion_model, heat_model


def rank_of_worker(s):
    from mpi4py import MPI

    return MPI.COMM_WORLD.Get_rank()


def failing(s):
    if s == 2j:
        raise OSError('the licence server is down')
    return s


def main():
    pool, omega, result = new_parallel_pool(), np.geomspace(1, 1e4, 41), {}
    small = heat_model(8)
    delayed = LinearDelayModel(small.A, (0.1 * small.A,), (0.01,), small.B, small.C)
    models = {'sparse': convection_diffusion_model(25), 'dense': small, 'delay': delayed, 'lambda': lambda s: 1 / s}
    for name, model in models.items():
        result[name] = abs(sample(model, omega, pool=pool).Hs - sample(model, omega).Hs).max()
    result['ranks'] = sorted(set(sample(rank_of_worker, omega, pool=pool).Hs.real.ravel()))

    pushes, push = [], pool.push
    pool.push = lambda item: pushes.append(type(item)) or push(item)
    adaptive = sample_adaptively(delayed, (1, 1e3), pool=pool)
    result['adaptive'] = abs(adaptive.s - sample_adaptively(delayed, (1, 1e3)).s).max()
    result['pushes'] = len(pushes)
    del pool.push

    try:
        sample(failing, [1, 2, 3, 4], pool=pool)
    except EvaluationError as error:
        result['failure'] = [str(error), error.frequency, len(error.samples.s)]
    print(json.dumps(result))


if __name__ == '__main__':
    main()
