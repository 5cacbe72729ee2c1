"""Read the lists and assignments that options are given as."""

import math
import re
from collections.abc import Iterable

_BOOLEANS = {"true": True, "yes": True, "false": False, "no": False}


def parse_list(text: str, option: str) -> list[str]:
    """Split at commas.

    >>> parse_list("mdr, ips", "--estimators")
    ['mdr', 'ips']
    """
    items = [item.strip() for item in text.split(",")]
    if not all(items):
        raise ValueError(f"{option} has an empty entry in {text!r}")
    return items


def parse_value(text: str, option: str) -> float:
    """Read a finite number, or true or false. Whole numbers stay exact.

    >>> [parse_value(text, "--values") for text in ("7", "1e3", "-0.5", "true")]
    [7, 1000.0, -0.5, True]
    """
    if text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    if re.fullmatch(r"0\d\d", text):
        raise ValueError(
            f"{option} has the entry {text!r}. Commas separate entries: write 10000 or 1e4, "
            "not 10,000"
        )
    for kind in (int, float):
        try:
            if math.isfinite(number := kind(text)):
                return number
        except (ValueError, OverflowError):
            continue
    raise ValueError(f"{option} needs a finite number, not {text!r}")


def parse_values(text: str, option: str) -> list[float]:
    """Read a list of what `parse_value` reads.

    >>> parse_values("-1,0,2.5", "--values")
    [-1, 0, 2.5]
    """
    return [parse_value(item, option) for item in parse_list(text, option)]


def parse_counts(text: str, option: str) -> list[int]:
    """Read a list of positive whole numbers.

    >>> parse_counts("1e3,2500", "--actions")
    [1000, 2500]
    """
    values = parse_values(text, option)
    for value in values:
        if isinstance(value, bool) or value < 1 or value != int(value):
            raise ValueError(f"{option} needs whole numbers of at least 1, not {value!r}")
    return [int(value) for value in values]


def parse_settings(texts: Iterable[str], option: str) -> dict[str, float]:
    """Read KEY=VALUE pairs, given one by one or with commas between them.

    >>> parse_settings(["beta=-2", "n-actions=1e4,binary_rewards=true"], "--set")
    {'beta': -2, 'n_actions': 10000.0, 'binary_rewards': True}
    """
    settings: dict[str, float] = {}
    for text in texts:
        for item in parse_list(text, option):
            key, equals, value = item.partition("=")
            key = key.strip().replace("-", "_")
            if not (key and equals):
                raise ValueError(f"{option} needs KEY=VALUE, with one value a key, not {text!r}")
            if key in settings:
                raise ValueError(f"{option} gives {key} twice")
            settings[key] = parse_value(value.strip(), f"{option} {key}")
    return settings
