"""Users' names in netlists, XML and C."""

import json
import re
from collections.abc import Iterable

#: Flat FMI names hold no tab and no line end, and XML none of the others.
_NOT_IN_XML = re.compile('[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]')


def identifier(text: str) -> str:
    """Return a name for C and SPICE. ngspice would read `gnd` as the node 0."""
    name = re.sub(r'[^A-Za-z0-9]+', '_', text).strip('_')
    is_usable = name[:1].isalpha() and name.lower() != 'gnd'
    return name if is_usable else f'model_{name}'.rstrip('_')


def quoted(text: str) -> str:
    """Return a JSON string of one line that can neither end a comment nor continue it."""
    return json.dumps(text).replace('*', r'\u002a')


def variable_names(names: Iterable[str]) -> list[str]:
    """Return different names that XML can hold. Of two equal ones, the later gets an underscore."""
    taken: dict[str, None] = {}
    for name in names:
        name = _NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], name)
        while not name.strip() or name in taken:
            name += '_'
        taken[name] = None
    return list(taken)
