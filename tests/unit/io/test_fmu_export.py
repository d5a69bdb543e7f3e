"""What the archive of an FMU holds. None of this needs FMPy or a compiler."""

import zipfile
from xml.etree import ElementTree

import control
import pytest
from support.models import random_matrices

from pymor_spa import SPAWarning, save_model


def test_description_has_the_signals_the_states_and_the_sources(tmp_path, monkeypatch):
    monkeypatch.delenv('CC', raising=False)
    monkeypatch.setenv('PATH', '')
    system = control.ss(*random_matrices(0, 5, 2, 1), inputs=['force', 'heat'], outputs=['position'])
    with pytest.warns(SPAWarning, match='no binary'):
        save_model(system, tmp_path / 'part.fmu')
    with zipfile.ZipFile(tmp_path / 'part.fmu') as archive:
        members = archive.namelist()
        root = ElementTree.fromstring(archive.read('modelDescription.xml'))

    def names(causality):
        return [variable.get('name') for variable in root.iterfind(f'.//ScalarVariable[@causality="{causality}"]')]

    assert root.get('fmiVersion') == '2.0'
    assert names('input') == ['force', 'heat'] and names('output') == ['position']
    assert len(root.findall('ModelStructure/Derivatives/Unknown')) == 5
    for mode in ('ModelExchange', 'CoSimulation'):
        listed = {f'sources/{file.get("name")}' for file in root.iterfind(f'{mode}/SourceFiles/File')}
        assert listed and listed == {member for member in members if member.endswith('.c')}
