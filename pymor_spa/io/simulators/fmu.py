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

from pymor_spa.io.simulators.sources import binary, sources
from pymor_spa.io.simulators.unit import Unit, unit_of

SUFFIX = '.fmu'


def fmu(model: LTIModel, name: str) -> bytes:
    """The GUID comes from the content, and no file has a date, so the same model gives the same bytes."""
    unit = unit_of(model)
    guid = f'{{{uuid.uuid5(uuid.NAMESPACE_OID, "".join(sources(unit, name, "").values()))}}}'
    texts = sources(unit, name, guid)
    members = {'modelDescription.xml': _description(unit, name, guid, [file for file in texts if file.endswith('.c')])}
    members |= {f'sources/{file}': text.encode() for file, text in texts.items()} | binary(texts, name)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, 'w') as archive:
        for file, data in members.items():
            info = zipfile.ZipInfo(file)
            info.create_system, info.external_attr = 3, 0o100644 << 16  # a plain file of Unix, on every platform
            archive.writestr(info, data, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def _description(unit: Unit, name: str, guid: str, files: list[str]) -> bytes:
    root = Element('fmiModelDescription', fmiVersion='2.0', modelName=name, guid=guid, generationTool='pymor-spa')
    root.attrib |= {'variableNamingConvention': 'flat', 'numberOfEventIndicators': '0'}
    common = dict(
        modelIdentifier=name,
        canNotUseMemoryManagementFunctions=True,
        canGetAndSetFMUstate=True,
        providesDirectionalDerivative=not unit.system.discrete,
    )
    for interface in (
        _add(root, 'ModelExchange', **common, completedIntegratorStepNotNeeded=True),
        _add(root, 'CoSimulation', **common, canHandleVariableCommunicationStepSize=True, canInterpolateInputs=True),
    ):
        listing = _add(interface, 'SourceFiles')
        for file in files:
            _add(listing, 'File', name=file)
    step = unit.system.sampling_time or None
    _add(root, 'DefaultExperiment', startTime=0, stopTime=unit.seconds, stepSize=step)
    _add_variables(_add(root, 'ModelVariables'), unit)
    _add_structure(_add(root, 'ModelStructure'), unit)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, 'UTF-8', xml_declaration=True)) + b'\n'


def _add_variables(variables: Element, unit: Unit) -> None:
    """A variable's value reference is its place in the list, and its index is 1 more."""

    def add(causality: str, variability: str, initial: str | None, **real: Any) -> None:
        k, kind = len(variables), dict(causality=causality, variability=variability, initial=initial)
        _add(_add(variables, 'ScalarVariable', name=unit.names[k], valueReference=k, **kind), 'Real', **real)

    (p, m), timing = unit.system.D.shape, 'discrete' if unit.system.discrete else 'continuous'
    for _ in range(m):
        add('input', 'continuous', None, start=0)
    for _ in range(p):
        add('output', timing, 'calculated')
    for each in unit.parameters:
        low, high = (end if np.isfinite(end) else None for end in (each.lowest, each.highest))
        add('parameter', 'tunable', 'exact', start=each.default, min=low, max=high)
    for start, nominal in zip(unit.start, unit.nominals, strict=True):
        add('local', timing, 'exact', start=float(start), nominal=float(nominal))
    while len(variables) < len(unit.names):
        add('local', 'continuous', 'calculated', derivative=len(variables) - unit.system.order + 1)


def _add_structure(structure: Element, unit: Unit) -> None:
    """Say what each output and each derivative depends on directly. For an output, that is the feedthrough."""
    (p, m), n = unit.system.D.shape, unit.system.order
    first_state = m + p + len(unit.parameters)
    C, D = (np.any([entries for _, entries in unit.terms[letter]], axis=0) for letter in 'CD')
    A, B = (np.ones((n, n)), np.ones((n, m))) if unit.parameters else (unit.system.A, unit.system.B)
    outputs = {m + k: (np.flatnonzero(D[k]), first_state + np.flatnonzero(C[k])) for k in range(p)}
    derivatives = {first_state + n + k: (np.flatnonzero(B[k]), first_state + np.flatnonzero(A[k])) for k in range(n)}
    if unit.system.discrete:  # only inputs and continuous states may be listed
        outputs, derivatives = {k: (inputs, states[:0]) for k, (inputs, states) in outputs.items()}, {}
    for tag, unknowns in (('Outputs', outputs), ('Derivatives', derivatives)):
        if unknowns:
            listing = _add(structure, tag)
            for k, knowns in unknowns.items():
                _add(listing, 'Unknown', index=k + 1, dependencies=_indices(*knowns))
    listing = _add(structure, 'InitialUnknowns')
    for k, (inputs, _) in (outputs | derivatives).items():
        _add(listing, 'Unknown', index=k + 1, dependencies=_indices(inputs, range(m + p, first_state + n)))


def _indices(*references: Iterable[int]) -> str:
    return ' '.join(str(k + 1) for each in references for k in each)


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    texts = {key: str(value).lower() if isinstance(value, bool) else str(value) for key, value in attributes.items()}
    return ElementTree.SubElement(
        parent, tag, {key: text for key, text in texts.items() if attributes[key] is not None}
    )
