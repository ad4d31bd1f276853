"""How plants write units, rewritten in the names of `atoms.py`. Models, values and log headings come through here."""

import re
import unicodedata
from collections.abc import Callable

from flowsheet.common.errors import ModelError
from flowsheet.common.notices import warn

TIME_UNITS = {
    spelling: spellings.split()[0]
    for spellings in (
        "ns nanoseconds",
        "us µs μs usec microseconds",
        "ms msec msecs millis millisecond milliseconds",
        "s sec secs second seconds sek sekunden secondes segundos",
        "min mins minute minutes minuten minutos",
        "h hr hrs hour hours std stunden heures horas",
        "d day days tage",
    )
    for spelling in spellings.split()
}
_PRESSURE = r"\b(m?bar|psi|[hkM]?Pa)"
_PER_CM2 = r"\bkgf?/cm(?:\^?2|²)"

# What pint lacks or reads otherwise: its barrel has 31.5 gallons, its "cfm" is a centifermi and its "Nm" a yarn count.
_MEANINGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"\bdeg ([CF])\b": r"deg\1",
    _PRESSURE + r" ?(?:[gGü]\b|\([gGü]\))": r"gauge_\1",
    _PRESSURE + r" ?(?:[aA]\b|\((?:[aA]|abs)\))": r"\1",
    _PRESSURE + r"(?:d\b| ?\(d\))": r"delta_\1",
    _PER_CM2 + r" ?(?:[gG]\b|\([gG]\))": "gauge_at",
    _PER_CM2 + r" ?(?:[aA]\b|\([aA]\))|\bata\b": "at",
    r"\b(mm|in) ?(?:W[CGS]|w[cg]|H2O)\b": lambda match: "mmH2O" if match[1] == "mm" else "inch_H2O_4C",
    r"\b(k?)([NS])m(?:\^?3|³)": lambda match: f"{match[1]}{'normal' if match[2] == 'N' else 'standard'}_m3",
    r"\bnm3(?=/[hd])": "normal_m3",
    r"\bN[lL]\b": "normal_L",
    r"\b(k?)Nm\b": r"(\1N*m)",
    r"(?i)\b(mm|k)?scf([mhd]?)\b": lambda match: _per(f"{(match[1] or '').lower()}scf", match[2]),
    r"(?i)\ba?cf([mh])\b": lambda match: _per("ft^3", match[1]),
    r"(?i)\bs(?:lpm|lm)\b": "(normal_L/min)",
    r"(?i)\bsccm\b": "(normal_mL/min)",
    r"(?i)\blp([smh])\b": lambda match: _per("L", match[1]),
    r"(?i)\bgp([mhd])\b": lambda match: _per("gal", match[1]),
    r"(?i)\btp([hd])\b": lambda match: _per("t", match[1]),
    r"(?i)\b(k?)pph\b": lambda match: f"({match[1].lower()}lb/h)",
    r"(?i)\bmgd\b": "(megagallon/d)",
    r"\b([cmdk]?m|ft)([23])\b": r"\1^\2",
    r"(?i)\bmmbtu\b": "megaBtu",
    r"(?i)\b(k?)bbl\b": lambda match: match[1].lower() + "oil_bbl",
    r"(?i)\bbpd\b": "(oil_bbl/d)",
    r"(?i)\bkg[- ]?mole?\b(?![\^⁻-])(?<!kg mol)(?<!kg mole)": "kmol",
    r"(?i)\blb-?mole?\b": "lbmol",
    r"(?i)\bgmole?\b(?<!(?-i:Gmol))": "mol",
    r"(?i)^(?:(?:wt|mass|weight)\.?[ -]?%|% ?(?:wt|w/w|m/m|mass))$": "g/hg",
    r"(?i)^(?:mole?[ -]?%|% ?mole?)$": "cmol/mol",
    r"(?i)^(?:vol\.?[ -]?%|% ?(?:vol|v/v))$": "cL/L",
    r"(?i)\bppm ?\(?w(?:t\b|\b)\)?": "mg/kg",
    r"(?i)\bppm ?\(?v\b\)?": "umol/mol",
    r"\b(?:rev|[rU](?=/min\b))\b": "turn",
}
_SPELLINGS = {re.compile(spelling): meaning for spelling, meaning in _MEANINGS.items()}
_THOUSAND_OR_MILLION = re.compile(r"(?i)\bm(btu|lb|bbl|gal|scf)(?:s|[mhd])?\b")
_METRIC_TON = re.compile(r"\b(?:mt|MT|(?i:mtp[hd]))\b")

_USUAL = "bar mbar kPa MPa hPa Pa psi kW Wh kWh kJ kg cm mm mL mol kmol Hz mV mA rpm ppm degC degF barg kPag MPag"
_BY_LOWER_CASE = {word.lower(): word for word in _USUAL.split()} | TIME_UNITS
_WHOLE = {
    **dict.fromkeys(("pct", "percent"), "%"),
    **dict.fromkeys(("k", "°k", "degk"), "K"),
    **dict.fromkeys(("bara", "bar(a)"), "bar"),
    "s": "s",
    "h": "h",
    "v": "V",
    "w": "W",
    "psia": "psi",
    "gpm": "gal/min",
    "lpm": "L/min",
    "u/min": "rpm",
}
# One or two stray characters before C or F are a degree sign that went through the wrong code page.
_TEMPERATURE = re.compile(r"(?i)(?:(?![µμ])[^\x00-\x7f]{1,3}|\?|o|deg(?:rees?)?[._]?|grad)? ?(c|f|celsius|fahrenheit)")


def _per(unit: str, letter: str) -> str:
    period = {"m": "min"}.get(letter.lower(), letter.lower())
    return f"({unit}/{period})" if period else unit


def spelt(unit: str) -> str:
    """The unit with plant spellings written out. One that has two meanings is refused."""
    if unclear := _THOUSAND_OR_MILLION.search(unit):
        base = unclear[1].lower().replace("btu", "Btu")
        million = "MMscf" if base == "scf" else f"mega{base.replace('bbl', 'oil_bbl')}"
        raise ModelError(
            f"The M of {unit!r} is a thousand in US plants and a million in SI. Write 'k{base}' or '{million}'."
        )
    if _METRIC_TON.search(unit):
        raise ModelError(f"The mt of {unit!r} is a metric ton in plants and a millitonne in SI. Write 't' or 'kg'.")
    if re.search(r"\btons?\b", unit):
        warn(f"The ton of {unit!r} was read as the US ton of 907 kg. Write 't' for 1,000 kg, or 'short_ton'.")
    for spelling, meaning in _SPELLINGS.items():
        unit = spelling.sub(meaning, unit)
    return unit


def repaired(unit: str, is_known: Callable[[str], bool]) -> str | None:
    """A unit with what capitals and code pages did to it undone ("KG/H", "Â°C"); None if it does not look like one."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).strip().replace("−", "-")
    if text.lower() in _WHOLE:
        return _WHOLE[text.lower()]
    if degrees := _TEMPERATURE.fullmatch(text):
        return f"deg{degrees[1][0].upper()}"
    if len(text) > 30 or not re.fullmatch(r"(?:1/|% ?)?[^\W\d][\w/*^·. ()°%-]*|[%‰°]|1", text):
        return None
    if re.search(r"\^.*\^.*\^.*\^|\^[-\d.() ]*\^|\*\*.*\*\*|\d{3}", text):  # pint would work out 9^9^9
        return None
    if text.isupper() and re.search(r"[A-Z]{2}|/[HS]$", text) and text not in ("MW", "MJ", "GJ", "GW", "MV"):
        text = re.sub(r"\b([ns])m3", lambda match: f"{match[1].upper()}m3", text.lower())

    def word(match: re.Match[str]) -> str:
        if match[0].lower() in TIME_UNITS and len(match[0]) > 2:
            return TIME_UNITS[match[0].lower()]
        return (
            "L"
            if match[0] == "l"
            else match[0]
            if is_known(match[0])
            else _BY_LOWER_CASE.get(match[0].lower(), match[0])
        )

    return re.sub(r"(?<=m)(?<![NS]m)([23])\b|(?<=ft)([23])\b", r"^\1\2", re.sub(r"[^\W\d]+", word, text))
