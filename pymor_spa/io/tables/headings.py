"""What the name of a column or variable says about its content and unit."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace

from pymor_spa.errors import InputError

#: Radians per second in each unit of frequency.
FREQUENCY_UNITS = {'rad/s': 1.0} | {
    f'{prefix}Hz': 2 * math.pi * 10.0**power
    for prefix, power in (('', 0), ('k', 3), ('M', 6), ('G', 9), ('T', 12), ('m', -3))
}
PHASE_UNITS = {'deg': math.pi / 180, 'rad': 1.0}

_FREQUENCY = r'freq\w*|f|w|omega|ω'
_KINDS = {
    'phase': '[zy]?(phase|phz)|c?ph|pha|phi|φ|theta|θ|angle|ang|arg|vp',
    'db': r'(v|mag|gain|amp)?db\w{0,5}|decibels?|logmag',
    'im': '[zy]?(im|imag|img)|im[zy]|imaginary|imaginar(teil)?',
    're': '[zy]?(re|real)|re[zy]|realteil',
    'mag': '[zy]?mag|[zy]mod|vm|magnitude|abs|gain|amp|ampl|amplitude|modulus|linmag|betrag',
}
#: Z′ is the real part and Z″ the imaginary part.
_PRIMES = re.compile(r"""(?<![a-z])([ghzy]) ?(''|"|')""")
#: A dash with a space after it, or a letter before it, only separates words.
_MINUS = re.compile(r'^\W*?-|[\s:]-(?=[^\W\d])|\(-(?=[zy]\))|^(minus|neg|negative)(?![a-z])')
_FILLERS = 'deg|degrees?|grad|rad|radians?|ohms?|part|linear|log|unwrapped|wrapped'
_CHANNEL = re.compile(r'(\d+)\s*[_,;]\s*(\d+)|(?<!\d)(\d)(\d)(?!\d)')


@dataclass(frozen=True)
class Heading:
    #: 'frequency', 're', 'im', 'mag', 'db', 'phase', or None for anything else.
    kind: str | None
    unit: str | None = None
    #: The output's and the input's number.
    channel: tuple[int, int] | None = None
    #: −1 if the column holds the negative of its kind, as -Im(Z) does.
    sign: int = 1
    text: str = ''

    @property
    def holds_values(self) -> bool:
        return self.kind not in (None, 'frequency')

    @property
    def label(self) -> str:
        """The name of the trace: what the heading says besides the kind and the unit."""
        known = '|'.join([*_KINDS.values(), _FILLERS])
        text = re.sub(r'\s[(\[][^\d()\[\]]*[)\]]\s*$|(?<=[)|])/[^/()]*$', '', self.text)
        text = re.sub(rf'(?i)(?<![^\W_])({known})(?![^\W_])', '', text)
        return re.sub(r'^\(([^()]*)\)$', r'\1', re.sub(r'[(\[]\W*[)\]]', '', text).strip(' _:/|°.-'))


def parse_heading(text: str) -> Heading:
    return replace(_meaning(text), text=text)


def _meaning(text: str) -> Heading:
    # Stripping accents turns Fréquence into Frequence.
    text = ''.join(char for char in unicodedata.normalize('NFKD', text) if not unicodedata.combining(char))
    text = re.sub(r'(?<=[(\[/B])\s*([kmM]?)Ω', r'\1ohm', text)  # in lower case it would be a frequency
    sign = -1 if _MINUS.search(text.lower()) else 1
    lower = text.lower().replace('°', ' deg ').replace('|', ' abs ').replace('′', "'").replace('”', '"')
    lower = _PRIMES.sub(lambda match: f'{match[1]} {"re" if match[2] == chr(39) else "im"} ', lower)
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
    if kind not in (None, 'phase'):  # as in a gain in rad/V
        unit = None
    match = _CHANNEL.search(re.sub(r'20\s*\*?\s*log\s*10', '', lower))
    channel = None if match is None else (int(match[1] or match[3]), int(match[2] or match[4]))
    return Heading('db' if kind == 'mag' and 'log' in words else kind or (unit and 'phase'), unit, channel, sign)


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
