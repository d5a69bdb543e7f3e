"""A functional mock-up unit for model exchange and co-simulation, after the FMI standard 2.0 (fmi-standard.org)."""

import io
import uuid
import zipfile
from collections.abc import Iterable
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_spa.io.simulators.fmu_content import FmuContent, fmu_content
from pymor_spa.io.simulators.sources import binary, sources

#: An FMU is saved under this ending.
SUFFIX = '.fmu'


def fmu(model: LTIModel, name: str) -> bytes:
    """Return the zip archive of an FMU.

    The GUID comes from the content, and no file has a date, so the same model gives the same bytes.
    """
    content = fmu_content(model)
    text_without_guid = ''.join(sources(content, name, '').values())
    guid = '{' + str(uuid.uuid5(uuid.NAMESPACE_OID, text_without_guid)) + '}'
    texts = sources(content, name, guid)
    c_files = [file for file in texts if file.endswith('.c')]
    files = {'modelDescription.xml': _description(content, name, guid, c_files)}
    files |= {f'sources/{file}': text.encode() for file, text in texts.items()}
    files |= binary(texts, name)
    return _zipped(files)


def _zipped(files: dict[str, bytes]) -> bytes:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, 'w') as archive:
        for file, data in files.items():
            info = zipfile.ZipInfo(file)
            info.create_system = 3  # Unix, on every platform
            info.external_attr = 0o100644 << 16  # a plain file
            archive.writestr(info, data, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def _description(content: FmuContent, name: str, guid: str, files: list[str]) -> bytes:
    """Return the file modelDescription.xml. The `files` are the C sources to compile."""
    root = Element('fmiModelDescription', fmiVersion='2.0', modelName=name, guid=guid, generationTool='pymor-spa')
    root.attrib |= {'variableNamingConvention': 'flat', 'numberOfEventIndicators': '0'}
    common = dict(
        modelIdentifier=name,
        canNotUseMemoryManagementFunctions=True,
        canGetAndSetFMUstate=True,
        providesDirectionalDerivative=not content.system.discrete,
    )
    for interface in (
        _add(root, 'ModelExchange', **common, completedIntegratorStepNotNeeded=True),
        _add(root, 'CoSimulation', **common, canHandleVariableCommunicationStepSize=True, canInterpolateInputs=True),
    ):
        listing = _add(interface, 'SourceFiles')
        for file in files:
            _add(listing, 'File', name=file)
    step = content.system.sampling_time or None
    _add(root, 'DefaultExperiment', startTime=0, stopTime=content.stop_time, stepSize=step)
    _add_variables(_add(root, 'ModelVariables'), content)
    _add_structure(_add(root, 'ModelStructure'), content)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, 'UTF-8', xml_declaration=True)) + b'\n'


def _add_variables(variables: Element, content: FmuContent) -> None:
    """List all variables. A variable's value reference is its place in the list, and its index is 1 more."""

    def add(causality: str, variability: str, initial: str | None, **real: Any) -> None:
        k = len(variables)
        kind = dict(causality=causality, variability=variability, initial=initial)
        variable = _add(variables, 'ScalarVariable', name=content.names[k], valueReference=k, **kind)
        _add(variable, 'Real', **real)

    p, m = content.system.D.shape
    timing = 'discrete' if content.system.discrete else 'continuous'
    for _ in range(m):
        add('input', 'continuous', None, start=0)
    for _ in range(p):
        add('output', timing, 'calculated')
    for each in content.parameters:
        low = each.lowest if np.isfinite(each.lowest) else None
        high = each.highest if np.isfinite(each.highest) else None
        add('parameter', 'tunable', 'exact', start=each.default, min=low, max=high)
    for start, nominal in zip(content.initial_state, content.nominals, strict=True):
        add('local', timing, 'exact', start=float(start), nominal=float(nominal))
    while len(variables) < len(content.names):  # the derivatives, each with the index of its state
        add('local', 'continuous', 'calculated', derivative=len(variables) - content.system.order + 1)


def _add_structure(structure: Element, content: FmuContent) -> None:
    """Say what each output and each derivative depends on directly. For an output, that is the feedthrough."""
    system = content.system
    p, m = system.D.shape
    n = system.order
    first_state = m + p + len(content.parameters)
    A = np.ones((n, n)) if content.parameters else system.A
    B = np.ones((n, m)) if content.parameters else system.B
    C = np.any([entries for _, entries in content.terms['C']], axis=0)
    D = np.any([entries for _, entries in content.terms['D']], axis=0)
    # By value reference: the inputs and the states that each unknown depends on.
    outputs = {m + k: (np.flatnonzero(D[k]), first_state + np.flatnonzero(C[k])) for k in range(p)}
    derivatives = {first_state + n + k: (np.flatnonzero(B[k]), first_state + np.flatnonzero(A[k])) for k in range(n)}
    if system.discrete:  # only inputs and continuous states may be listed
        outputs = {k: (inputs, states[:0]) for k, (inputs, states) in outputs.items()}
        derivatives = {}

    for tag, unknowns in (('Outputs', outputs), ('Derivatives', derivatives)):
        if unknowns:
            listing = _add(structure, tag)
            for k, knowns in unknowns.items():
                _add(listing, 'Unknown', index=k + 1, dependencies=_indices(*knowns))
    listing = _add(structure, 'InitialUnknowns')
    parameters_and_states = range(m + p, first_state + n)
    for k, (inputs, _) in (outputs | derivatives).items():
        _add(listing, 'Unknown', index=k + 1, dependencies=_indices(inputs, parameters_and_states))


def _indices(*references: Iterable[int]) -> str:
    """Return the indices of the variables with these value references."""
    return ' '.join(str(k + 1) for each in references for k in each)


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    """Append an element, with those of the attributes that are not `None`."""
    texts = {key: _xml_text(value) for key, value in attributes.items() if value is not None}
    return ElementTree.SubElement(parent, tag, texts)


def _xml_text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
