"""fit beside scikit-rf's vector fitting: speed, error at samples that were held out, and passivity."""

import argparse
import time
import warnings

import numpy as np
import skrf
from harness import data_file, header, print_setup, row
from skrf.vectorFitting import VectorFitting
from support.responses import modal_response

from pymor_spa import fit, load_samples

TOUCHSTONE = ('Agilent_E5071B.s4p', '190ghz_tx_measured.S2P', 'cst_example_4ports.s4p', 'LFCN-2352+_Plus25degC.s2p')
FILES = (*(f'measured/{name}' for name in TOUCHSTONE), 'vibration/measured_frf.csv')


def cpu(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def vector_fit(s, Hs):
    peer = VectorFitting(skrf.Network(frequency=skrf.Frequency.from_f(s.imag / (2 * np.pi), unit='Hz'), s=Hs))
    peer.auto_fit()
    return peer


def states(model):
    return int(model.get_model_order(model.poles)) * model.network.nports


def error(model, s, Hs):
    if isinstance(model, VectorFitting):
        ports, hertz = range(Hs.shape[1]), s.imag / (2 * np.pi)
        values = np.moveaxis([[model.get_model_response(i, j, hertz) for j in ports] for i in ports], 2, 0)
    else:
        values = modal_response(model, s)
    return float(np.linalg.norm(values - Hs) / np.linalg.norm(Hs))


def speed():
    header('File', 'VF states', 'VF error', 'VF, s', 'states for that error', 's', 'automatic order', 'error', 's')
    for name in FILES[:4]:
        s, Hs = load_samples(data_file(name))
        peer_seconds, peer = cpu(vector_fit, s, Hs)
        seconds, small = cpu(fit, s, Hs, tol=error(peer, s, Hs))
        longer, rom = cpu(fit, s, Hs)
        row(
            name,
            states(peer),
            error(peer, s, Hs),
            peer_seconds,
            small.order,
            seconds,
            rom.order,
            error(rom, s, Hs),
            longer,
        )


def held_out():
    header('File', 'VF states', 'VF error at odd samples', 'fit states', 'fit error at odd samples')
    for name in FILES:
        s, Hs = load_samples(data_file(name))
        peer, rom = vector_fit(s[::2], Hs[::2]), fit(s[::2], Hs[::2])
        row(name, states(peer), error(peer, s[1::2], Hs[1::2]), rom.order, error(rom, s[1::2], Hs[1::2]))


def passivity():
    header('Method', 'states', 'error', 'error when passive', 'passive by its own test')
    s, Hs = load_samples(data_file(FILES[0]))
    row('fit', 88, *(error(fit(s, Hs, 88, passive=kind), s, Hs) for kind in (None, 'scattering')), True)
    peer = vector_fit(s, Hs)
    before = error(peer, s, Hs)
    peer.passivity_enforce()
    row('VF', states(peer), before, error(peer, s, Hs), peer.is_passive())


def channel():
    """Two lossy lines with a delay of 4 ns, as a four-port up to 15 GHz."""
    s, Hs = 2j * np.pi * np.linspace(5e7, 15e9, 750), np.zeros((750, 4, 4), complex)
    through = np.exp(-4e-9 * s - 2e-5 * np.sqrt(s))
    for k, (i, j) in enumerate([(0, 1), (2, 3)]):
        Hs[:, i, j] = Hs[:, j, i] = through * np.exp(-2e-11 * k * s)
        Hs[:, i, i] = Hs[:, j, j] = 0.1 * through**2
    seconds, rom = cpu(fit, s, Hs, tol=0.05)
    header('States for tol = 0.05', 'error', 's')
    row(rom.order, error(rom, s, Hs), seconds)


def main():
    parts = {'speed': speed, 'held-out': held_out, 'passivity': passivity, 'channel': channel}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('parts', nargs='*', default=list(parts), help=', '.join(parts))
    chosen = parser.parse_args().parts
    warnings.simplefilter('ignore')  # poor fits are part of the comparison
    print_setup()
    for name in chosen:
        parts[name]()


if __name__ == '__main__':
    main()
