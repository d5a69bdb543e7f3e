"""A structure of three unknowns, and its matrices as finite element codes write them."""

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

K = np.array([[2.0, -1, 0], [-1, 3, -1.5], [0, -1.5, 4]])
M = np.array([[1.0, 0.25, 0], [0.25, 2, 0], [0, 0, 3]])
DAMPING = K / 8
PLACES = [(7, 1), (7, 3), (12, 5)]
DOF = '7.1\n7.3\n12.5\n'
MAPPING = '    Matrix Eqn   Node    DOF\n   1   7   UX  \n   2   7   UZ  \n   3   12  ROTY\n'


def triplets(X):
    return ''.join(f'{i + 1} {j + 1} {X[i, j]:.13e}\n' for i, j in zip(*np.triu(X).nonzero(), strict=True))


def by_node(X):
    pairs = zip(*np.tril(X).nonzero(), strict=True)
    return ''.join('{},{}, {},{}, {:.15e}\n'.format(*PLACES[i], *PLACES[j], X[i, j]) for i, j in pairs)


def market(X, symmetry='symmetric'):
    lines = [f'{i + 1} {j + 1} {X[i, j]}\n' for i, j in zip(*X.nonzero(), strict=True)]
    return f'%%MatrixMarket matrix coordinate real {symmetry}\n{len(X)} {X.shape[1]} {len(lines)}\n{"".join(lines)}'


def boeing(X, descriptor='(1P,ES25.15E3)'):
    half = sps.csc_array(np.tril(X))
    blocks = [[f'{k + 1:14}' for k in part] for part in (half.indptr, half.indices)]
    blocks.append([f'{value:25.15E}' for value in half.data])
    counts = ''.join(f'{count:14}' for count in (sum(map(len, blocks)), *map(len, blocks), 0))
    header = ['A title', counts, f'RSA {len(X):24}{len(X):14}{half.nnz:14}{0:14}', f'(I14) (I14) {descriptor}']
    return '\n'.join([*header, *(line for block in blocks for line in block), ''])


def card(fields, style):
    width, count = (16, 4) if 'large' in style else (8, 8)
    keywords = ['DMIG' + '*' * (count == 4)] + len(fields) * ['*' if count == 4 else '+']
    rows = [[str(field) for field in fields[k : k + count]] for k in range(0, len(fields), count)]
    if 'free' in style:
        return ''.join(','.join([key, *row]) + '\n' for key, row in zip(keywords, rows, strict=False))
    rows = [''.join(field.rjust(width) for field in row) for row in rows]
    return ''.join(f'{key:8}{row:64}+MARK\n' for key, row in zip(keywords, rows, strict=False))


def dmig(name, X, style='large', form=6, places=PLACES):
    X, text = np.triu(X) if form == 6 else X, card([name, 0, form, 2, 0, '', '', len(X)], style)
    for j in np.flatnonzero(X.any(axis=0)):
        entries = [field for i in np.flatnonzero(X[:, j]) for field in (*places[i], X[i, j], '')]
        text += card([name, *places[j], '', *entries], style)
    return text


PUNCH = dmig('KAAX', K) + dmig('MAAX', M)
CALCULIX = {'job.sti': triplets(K), 'job.mas': triplets(M), 'job.dof': DOF}


def write(folder, files):
    """Return the path of the first file."""
    for name, text in files.items():
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / next(iter(files))


def matrices(model):
    """Return M, K and the damping."""
    return [sps.csc_array(operator.matrix).toarray() for operator in (model.M, model.K, model.E)]


def frequencies(model):
    """Return them in Hz. The shift allows for a singular M or K."""
    mass, stiffness, _ = matrices(model)
    shift = 1e-6 * np.trace(stiffness) / np.trace(mass)
    shares = spla.eigvalsh(mass, stiffness + shift * mass)[::-1]
    return np.sqrt(abs(1 / shares[shares > 1e-12 * shares[0]] - shift)) / (2 * np.pi)
