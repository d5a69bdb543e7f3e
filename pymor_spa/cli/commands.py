"""What each command does: call the library and print."""

import time
from argparse import Namespace

import numpy as np
from pymor.core.logger import log_levels

from pymor_spa.examples import heat_model
from pymor_spa.io.models import load_model, save_model
from pymor_spa.reductors.lrspa import LRSPAReductor
from pymor_spa.systems.to_control import to_control


def run(arguments: Namespace) -> None:
    with log_levels({'pymor': 'ERROR' if arguments.quiet else 'INFO'}):
        {'demo': demo, 'reduce': reduce}[arguments.command](arguments)


def demo(_: Namespace) -> None:
    import control  # slow to import, and not needed by the other commands

    fom, start = heat_model(120), time.perf_counter()
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(8)
    seconds = time.perf_counter() - start
    steady = fom.transfer_function.eval_tf(0)
    step = control.step_response(to_control(rom), np.linspace(0, 1, 201), input=0, output=0, squeeze=True)
    print(f'Order          {fom.order} -> {rom.order}')
    print(f'Error bound    {reductor.error_bounds()[rom.order - 1]:.2e}')
    print(f'DC error       {np.linalg.norm(steady - rom.transfer_function.eval_tf(0), 2):.2e}')
    print(f'Step response  settles at {step.outputs[-1]:.6f}; the full model at {steady[0, 0].real:.6f}')
    print(f'Time           {seconds:.2f} s')


def reduce(arguments: Namespace) -> None:
    reductor = LRSPAReductor(load_model(arguments.file))
    rom = reductor.reduce(arguments.order, arguments.tol)
    print(f'Order        {reductor.fom.order} -> {rom.order}')
    print(f'Error bound  {reductor.error_bounds()[rom.order - 1]:.2e}')
    if arguments.output:
        save_model(rom, arguments.output)
