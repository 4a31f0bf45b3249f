"""The units that a field states, and the factors between them. Pint is loaded only if needed."""

import functools
import re
from typing import Any

from hpc_wxctl.core import limits

_UNIT = re.compile(r"(?:(?:[^\W\d]|[°%])+(?:\^?[-+]?\d)?(?!\d)|[ */()])+")
_WATER = "1000 kg/m^3"


def units_of(field: Any) -> str:
    """The units that a field, a coordinate or a dict of attributes states, if any."""
    given = field if isinstance(field, dict) else getattr(field, "attrs", {})
    attributes = {str(key).lower(): value for key, value in given.items()}
    units = str(attributes.get("units", attributes.get("unit", ""))).strip()
    return "" if units in ("1", "-") else units


def factor(units: str, wanted: str, *, rain: bool = False) -> float | None:
    """What turns an amount in `units` into one in `wanted`, if anything does.

    Amounts are differences, so a degree Celsius is a kelvin. Only for `rain` is a mass per area
    also a depth. A percentage is converted to nothing else, since it doesn't say of what.
    """
    if units in ("", wanted):
        return 1.0
    target = _amount(wanted)
    for amount in (_amount(units), _amount(units.lower())):
        if amount is None or target is None or _is_percent(amount) != _is_percent(target):
            continue
        depths = rain and any(each.check("m") or each.check("m/s") for each in (amount, target))
        for power in (0, -1, 1) if depths else (0,):
            ratio = amount / target * _registry()(_WATER) ** power
            if ratio.dimensionless:
                return float(f"{ratio.m_as(''):.15g}")
    return None


def _is_percent(amount: Any) -> bool:
    return amount.units == _registry().percent


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _amount(units: str) -> Any:
    """One of a unit written as netCDF files do: "kg m-2", "kg/m2", "kg.m**-2" or "m of water"."""
    text = re.sub(r" of water.*", "", units).replace("**", "^").replace(".", " ")
    text = text.translate(str.maketrans("⁻¹²³·", "-123 "))
    if len(text) > limits.WORD_LENGTH or not _UNIT.fullmatch(text):
        return None
    try:
        unit = _registry().parse_units(re.sub(r"\^?([-+]?\d)", r"**\1", text))
        return _registry().Quantity(1.0, unit) - _registry().Quantity(0.0, unit)
    except Exception:  # Pint's parser raises errors of many kinds
        return None
