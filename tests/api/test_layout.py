"""The imports of the package follow its layers, and have no cycle."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from support.data import ROOT


def test_imports_point_down():
    cells = re.findall(r'^\| (`[^|]+`) \|', (ROOT / 'docs/architecture.md').read_text('utf-8'), re.MULTILINE)
    layers = re.findall(r'`(\w+)`', ' '.join(cells))
    assert set(layers) == {path.stem for path in ROOT.glob('pymor_spa/[a-z]*') if path.suffix != '.typed'}
    for depth, layer in enumerate(layers):
        for file in [*ROOT.glob(f'pymor_spa/{layer}/**/*.py'), *ROOT.glob(f'pymor_spa/{layer}.py')]:
            assert set(re.findall(r'(?m)^ *from pymor_spa\.(\w+)', file.read_text('utf-8'))) <= set(
                layers[: depth + 1]
            ), file


def module_name(file):
    return '.'.join(file.relative_to(ROOT).with_suffix('').parts).removesuffix('.__init__')


def imported_modules(file, modules):
    """Yield those of the modules that a file imports anywhere: in functions and under TYPE_CHECKING too."""
    package = '.'.join(file.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(file.read_text('utf-8'))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in modules)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name('.' * node.level + (node.module or ''), package)
            for alias in node.names:
                if f'{source}.{alias.name}' in modules:
                    yield f'{source}.{alias.name}'
                elif source in modules:
                    yield source


def test_modules_have_no_import_cycle():
    files = {module_name(file): file for file in ROOT.glob('pymor_spa/**/*.py')}
    imports = {name: set(imported_modules(file, files)) for name, file in files.items()}
    assert 'pymor_spa.errors' in imports['pymor_spa']  # it is imported under TYPE_CHECKING only
    TopologicalSorter(imports).prepare()  # raises a CycleError that lists the modules
