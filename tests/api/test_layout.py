"""The imports of the package follow its layers, and have no cycle."""

import re

from support.data import ROOT


def test_imports_point_down():
    layers = re.findall(r'^\| `([a-z_]+)` \|', (ROOT / 'docs/architecture.md').read_text('utf-8'), re.MULTILINE)
    for depth, layer in enumerate(layers):
        for file in [*ROOT.glob(f'pymor_spa/{layer}/**/*.py'), *ROOT.glob(f'pymor_spa/{layer}.py')]:
            assert set(re.findall(r'(?m)^ *from pymor_spa\.(\w+)', file.read_text('utf-8'))) <= set(
                layers[: depth + 1]
            ), file
