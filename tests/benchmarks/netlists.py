"""A transient in ngspice with the passive fit of the Agilent file, beside scikit-rf's netlist of its own fit."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import skrf
from fits import error, states
from harness import data_file, header, print_setup, row, timed
from skrf.vectorFitting import VectorFitting
from support.simulators import ngspice

from pymor_spa import fit, load_samples, save_model

ROUNDS = 5
#: The source, and the analysis: with a step that the user fixes, and with one that ngspice chooses.
RUNS = {
    'Pulses, 2 ps steps': ('PULSE(0 1 0 100p 100p 0.9n 2n)', '.tran 2p 100n'),
    'Pulses, free steps': ('PULSE(0 1 0 100p 100p 0.9n 2n)', '.tran 1n 500n'),
    'Sine of 2 GHz, 5 ps steps': ('SIN(0 1 2G)', '.tran 5p 200n'),
}


def main():
    warnings.simplefilter('ignore')
    print_setup()
    file = data_file('measured/Agilent_E5071B.s4p')
    samples, network = load_samples(file), skrf.Network()
    network.read_touchstone(str(file))
    peer = VectorFitting(network)
    peer.auto_fit()
    peer.passivity_enforce()
    models = {'VF': peer, 'fit, 88 states': fit(samples, r=88, passive='scattering')}
    models['fit, automatic'] = fit(samples, passive='scattering')
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f'part{k}.cir') for k in range(len(models))]
        for path, model in zip(paths, models.values(), strict=True):
            if model is peer:  # its reference is the ground, so the bench's last pin stays idle
                peer.write_spice_subcircuit_s(str(path))
                path.write_text(path.read_text().replace('.SUBCKT', '.subckt').replace('p3 p4', 'p3 p4 idle', 1))
            else:
                save_model(model, path)
        seconds = np.empty((ROUNDS, len(RUNS), len(paths)))
        for k, run, part in np.ndindex(seconds.shape):
            source, analysis = list(RUNS.values())[run]
            elements = [f'V1 s 0 {source}', 'R1 s p1 75', *(f'R{n} p{n} 0 75' for n in (2, 3, 4))]
            seconds[k, run, part] = timed(ngspice, paths[part], elements, analysis, ['v(p1)', 'v(p2)'])[0]
    header('Model', 'states', 'error', *RUNS)
    for (name, model), times in zip(models.items(), np.median(seconds, axis=0).T, strict=True):
        row(name, states(model) if model is peer else model.order, error(model, *samples), *map(float, times))


if __name__ == '__main__':
    main()
