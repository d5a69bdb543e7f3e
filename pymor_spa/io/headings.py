"""What the name of a column or variable says about its content and unit."""

import math
import re
import unicodedata
from dataclasses import dataclass

from pymor_spa.errors import InputError

#: Radians per second in each unit of frequency.
FREQUENCY_UNITS = {'rad/s': 1.0} | {
    f'{prefix}Hz': 2 * math.pi * 10.0**power
    for prefix, power in (('', 0), ('k', 3), ('M', 6), ('G', 9), ('T', 12), ('m', -3))
}
PHASE_UNITS = {'deg': math.pi / 180, 'rad': 1.0}

_FREQUENCY = r'freq\w*|f|w|omega|ω'
_KINDS = {
    'phase': 'phase|ph|pha|phi|φ|angle|ang|arg',
    'db': 'db|decibels?|logmag',
    'im': 'im|imag|imaginary|imaginar(teil)?',
    're': 're|real|realteil',
    'mag': 'mag|magnitude|abs|gain|amp|ampl|amplitude|modulus|linmag|betrag',
}
_CHANNEL = re.compile(r'(\d+)\s*[_,;]\s*(\d+)|(?<!\d)(\d)(\d)(?!\d)')


@dataclass(frozen=True)
class Heading:
    #: 'frequency', 're', 'im', 'mag', 'db', 'phase', or None for anything else.
    kind: str | None
    unit: str | None = None
    #: The output's and the input's number.
    channel: tuple[int, int] | None = None


def parse_heading(text: str) -> Heading:
    # Stripping accents turns Fréquence into Frequence.
    text = ''.join(char for char in unicodedata.normalize('NFKD', text) if not unicodedata.combining(char))
    lower = text.lower().replace('°', ' deg ').replace('|', ' abs ')
    # Names such as ReH11, reS21 and FreqHz have no separators.
    lower = re.sub(r'(?<=[a-z])[ghsyz](?=\d)', ' ', re.sub(r'(freq(?:uency)?)(?=[kmgt]?hz)', r'\1 ', lower))
    words = re.findall(r'[^\W\d_]+', lower)

    def has(pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in words)

    hertz = next((word for word in words if re.fullmatch('[kmgt]?hz|hertz', word)), None)
    kind = next((kind for kind, pattern in _KINDS.items() if has(pattern)), None)
    per_second = re.search(r'(?<![a-z])rad(ians?)?([\W_]+|[\W_]*p(er)?[\W_]*)s(ec(ond)?)?(?![a-z\d])', lower)
    is_angular = kind in (None, 'phase') and bool(per_second or (has('rads|radsec') and has(_FREQUENCY)))
    if is_angular or (kind is None and (hertz or has(_FREQUENCY))):
        if hertz:
            return Heading('frequency', 'mHz' if 'mHz' in text else frequency_unit(hertz.replace('hertz', 'hz')))
        is_scaled = has('[kmg]rad|rpm|min')
        return Heading('frequency', 'rad/s' if is_angular or (has('omega|ω') and not is_scaled) else None)
    unit = 'deg' if has('deg|degrees?|grad') else 'rad' if has('rad|radians?') else None
    match = _CHANNEL.search(re.sub(r'20\s*\*?\s*log\s*10', '', lower))
    channel = None if match is None else (int(match[1] or match[3]), int(match[2] or match[4]))
    return Heading('db' if kind == 'mag' and 'log' in words else kind or (unit and 'phase'), unit, channel)


def frequency_unit(name: str) -> str:
    """Return the usual spelling. Only mHz itself is millihertz."""
    for unit in sorted(FREQUENCY_UNITS, key=lambda unit: unit != name):
        if unit.lower() == str(name).lower():
            return unit
    raise InputError(f'unit must be one of {", ".join(FREQUENCY_UNITS)}, not {name!r}.')


def settled_unit(stated: str | None, passed: str | None, argument: str) -> str:
    """Return the unit that the file states or the user passed. It is never guessed."""
    if stated and passed and stated != passed:
        raise InputError(f'the file says {stated}, but {argument}={passed!r}. Leave out {argument}, or correct it.')
    unit = stated or passed
    if unit is None:
        what, first, second = ('frequency', 'Hz', 'rad/s') if argument == 'unit' else ('phase', 'deg', 'rad')
        raise InputError(
            f'the file does not say whether the {what} is in {first} or {second}. Pass {argument}={first!r} or '
            f'{second!r} (--{argument.replace("_", "-")} on the command line), or put the unit in the header.'
        )
    return unit
