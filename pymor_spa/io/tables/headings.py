"""What the name of a column or variable says about its content and unit."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace

from pymor_spa.errors import InputError

#: Each unit of frequency is this many radians per second.
FREQUENCY_UNITS = {'rad/s': 1.0} | {
    f'{prefix}Hz': 2 * math.pi * 10.0**power
    for prefix, power in (('', 0), ('k', 3), ('M', 6), ('G', 9), ('T', 12), ('m', -3))
}
#: Each unit of phase is this many radians.
PHASE_UNITS = {'deg': math.pi / 180, 'rad': 1.0}
#: A complex value takes two columns. These are their kinds in each form that the argument `columns` can name.
COMPLEX_FORMS = {'re_im': ('re', 'im'), 'mag_phase': ('mag', 'phase'), 'db_phase': ('db', 'phase')}
#: In the tables that this package writes, the frequencies have this heading.
OWN_FREQUENCY_HEADING = 'omega_rad_s'

#: These words name a frequency.
_FREQUENCY_WORDS = r'freq\w*|f|w|omega|ω'
#: These words name each kind of value. If a heading has several, the first kind wins.
_KIND_WORDS = {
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
#: These words say nothing about which trace a column belongs to.
_FILLER_WORDS = 'deg|degrees?|grad|rad|radians?|ohms?|part|linear|log|unwrapped|wrapped'
#: The numbers of an output and an input are two digits, as in S21, or have a separator, as in H10_2.
_CHANNEL = re.compile(r'(\d+)\s*[_,;]\s*(\d+)|(?<!\d)(\d)(\d)(?!\d)')
#: This matches the spellings of rad/s.
_RADIANS_PER_SECOND = re.compile(r'(?<![a-z])rad(ians?)?([\W_]+|[\W_]*p(er)?[\W_]*)s(ec(ond)?)?(?![a-z\d])')


@dataclass(frozen=True)
class Heading:
    """What the heading of a column says about its content."""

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
        known = '|'.join([*_KIND_WORDS.values(), _FILLER_WORDS])
        # Remove a unit at the end, then the known words, and then the brackets that are empty or enclose all.
        text = re.sub(r'\s[(\[][^\d()\[\]]*[)\]]\s*$|(?<=[)|])/[^/()]*$', '', self.text)
        text = re.sub(rf'(?i)(?<![^\W_])({known})(?![^\W_])', '', text)
        text = re.sub(r'[(\[]\W*[)\]]', '', text).strip(' _:/|°.-')
        return re.sub(r'^\(([^()]*)\)$', r'\1', text)


def parse_heading(text: str) -> Heading:
    return replace(_meaning(text), text=text)


def _meaning(text: str) -> Heading:
    """Return all of a `Heading` but its text."""
    # Stripping accents turns Fréquence into Frequence.
    text = ''.join(char for char in unicodedata.normalize('NFKD', text) if not unicodedata.combining(char))
    text = re.sub(r'(?<=[(\[/B])\s*([kmM]?)Ω', r'\1ohm', text)  # in lower case it would be a frequency
    plain = _with_symbols_as_words(text)
    words = re.findall(r'[^\W\d_]+', plain)

    def has(pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in words)

    kind = next((kind for kind, pattern in _KIND_WORDS.items() if has(pattern)), None)
    hertz = next((word for word in words if re.fullmatch('[kmgt]?hz|hertz', word)), None)
    says_rad_per_second = bool(_RADIANS_PER_SECOND.search(plain)) or (has('rads|radsec') and has(_FREQUENCY_WORDS))
    is_angular = kind in (None, 'phase') and says_rad_per_second
    names_frequency = kind is None and (hertz is not None or has(_FREQUENCY_WORDS))
    if is_angular or names_frequency:
        if hertz:
            return Heading('frequency', 'mHz' if 'mHz' in text else frequency_unit(hertz.replace('hertz', 'hz')))
        is_plain_omega = has('omega|ω') and not has('[kmg]rad|rpm|min')
        return Heading('frequency', 'rad/s' if is_angular or is_plain_omega else None)

    unit = None
    if kind in (None, 'phase'):  # a gain in rad/V has no unit of phase
        if has('deg|degrees?|grad'):
            unit = 'deg'
        elif has('rad|radians?'):
            unit = 'rad'
    if unit is not None:
        kind = 'phase'
    elif kind == 'mag' and 'log' in words:
        kind = 'db'
    sign = -1 if _MINUS.search(text.lower()) else 1
    return Heading(kind, unit, _channel(plain), sign)


def _with_symbols_as_words(text: str) -> str:
    """Return the text in lower case, with words for degree signs, bars and primes, and with words set apart."""
    plain = text.lower().replace('°', ' deg ').replace('|', ' abs ').replace('′', "'").replace('”', '"')
    plain = _PRIMES.sub(lambda match: match[1] + (' re ' if match[2] == "'" else ' im '), plain)
    # Names such as ReH11, reS21 and FreqHz have no separators.
    plain = re.sub(r'(freq(?:uency)?)(?=[kmgt]?hz)', r'\1 ', plain)
    return re.sub(r'(?<=[a-z])[ghsyz](?=\d)', ' ', plain)


def _channel(plain: str) -> tuple[int, int] | None:
    """Return the numbers of the output and the input in a heading. Those in "20 log10" are none."""
    match = _CHANNEL.search(re.sub(r'20\s*\*?\s*log\s*10', '', plain))
    if match is None:
        return None
    return int(match[1] or match[3]), int(match[2] or match[4])


def frequency_unit(name: str) -> str:
    """Return the usual spelling. Only mHz itself is millihertz."""
    for unit in sorted(FREQUENCY_UNITS, key=lambda unit: unit != name):  # the exact spelling first
        if unit.lower() == str(name).lower():
            return unit
    raise InputError(f'unit must be one of {", ".join(FREQUENCY_UNITS)}, not {name!r}.')


def settled_unit(stated: str | None, passed: str | None, argument: str) -> str:
    """Return the unit that the file states or the user passed. It is never guessed.

    The `argument` is 'unit' or 'phase_unit'.
    """
    if stated and passed and stated != passed:
        raise InputError(f'the file says {stated}, but {argument}={passed!r}. Leave out {argument}, or correct it.')
    unit = stated or passed
    if unit is None:
        quantity = 'frequency' if argument == 'unit' else 'phase'
        first, second = ('Hz', 'rad/s') if argument == 'unit' else ('deg', 'rad')
        raise InputError(
            f'the file does not say whether the {quantity} is in {first} or {second}. Pass {argument}={first!r} or '
            f'{second!r} (--{argument.replace("_", "-")} on the command line), or put the unit in the header.'
        )
    return unit
