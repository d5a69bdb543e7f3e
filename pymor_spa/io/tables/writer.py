"""Write a frequency response as a table of comma-separated values."""

from typing import BinaryIO

import numpy as np

from pymor_spa.io.tables.headings import OWN_FREQUENCY_HEADING
from pymor_spa.models.network import Network
from pymor_spa.models.samples import Samples


def write_table(stream: BinaryIO, samples: Samples, network: Network | None) -> None:
    """Write ω, and the real and imaginary part of each entry. A comment above the header states an unusual network."""
    count, p, m = samples.Hs.shape
    separator = '_' if max(p, m) > 9 else ''
    names = [f'H{i + 1}{separator}{j + 1}_{part}' for i in range(p) for j in range(m) for part in ('re', 'im')]
    note = '' if network is None or network.is_usual else f'# {network.note()}\n'
    table = np.column_stack([samples.s.imag, np.ascontiguousarray(samples.Hs).reshape(count, -1).view(float)])
    np.savetxt(stream, table, '%.17g', ',', header=note + ','.join([OWN_FREQUENCY_HEADING, *names]), comments='')
