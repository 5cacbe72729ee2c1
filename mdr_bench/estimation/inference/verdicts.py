"""One plain answer: would the target earn more than the logger did?"""

import math
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

from mdr_bench.estimation.inference.summary import LOGGED, REWARD, Part, Summary, Tally
from mdr_bench.estimation.weights.health import ENOUGH_ROWS

#: Of the two kinds of weight, one is tested at the stated level: that over actions, unless its
#: interval is this many times wider. The other must clear zero by this much more, so that looking
#: twice hardly adds to the false verdicts.
_MUCH_WIDER, _SECOND_LOOK = 2.0, 1.5
#: A gain is settled four times in five once it is this many half-widths of a 95% interval.
_POWER = 1.43
#: The share of requests on which a logger that lacks overlap is advised to follow the target.
_EXPLORATION = 0.1
#: Warnings under which weights show nothing, and under which the embedding is known to be wrong.
_BROKEN = frozenset({"undefined", "excess_weight", "short_log"})
_REFUTED = frozenset({"direct_effect", "residual_direct_effect"})


@dataclass(frozen=True)
class Verdict:
    """What the log says of the target against the logging policy.

    Attributes
    ----------
    outcome
        ``"higher"``, ``"lower"``, or ``"unclear"`` if the log cannot tell.
    assumes
        What the outcome rests on besides right propensities; None if nothing.
    interval
        Of the gain, by the weights that decided; None if there were none.
    rows_needed, exploration
        For an unclear outcome: roughly how many rows would settle it, and, if more of the same
        would not, on what share of them the logger should follow the target.
    text
        All of this in a sentence or two.
    """

    outcome: Literal["higher", "lower", "unclear"]
    assumes: str | None
    interval: tuple[float, float] | None
    rows_needed: int | None
    exploration: float | None
    text: str

    def __str__(self) -> str:
        return self.text

    def to_dict(self) -> dict[str, Any]:
        """Return plain data, as ``--json`` prints it."""
        finite = self.interval is not None and all(map(math.isfinite, self.interval))
        return asdict(self) | {"interval": list(self.interval or ()) if finite else None}


class Grounds(NamedTuple):
    """The estimates that a verdict may rest on, each with the codes of its warnings."""

    by_action: Part | None
    action_codes: set[str]
    by_embedding: Part | None
    embedding_codes: set[str]


class _Gain(NamedTuple):
    part: Part
    summary: Summary
    assumes: str | None

    def sign(self, margin: float = 1.0) -> int:
        """Return the side of zero that the interval lies on when stretched by `margin`, or 0."""
        value, _, (low, high) = self.summary
        value = min(max(value, low), high)
        return int(value + margin * (low - value) > 0) - int(value + margin * (high - value) < 0)


def decide(tally: Tally, grounds: Grounds, level: float) -> Verdict:
    """Return the verdict."""

    def gain(part: Part | None, codes: set[str], assumes: str | None) -> _Gain | None:
        if part is None or codes & (_BROKEN | _REFUTED):
            return None
        return _Gain(part, tally.summarise([(1, part), (-1, LOGGED)], level), assumes)

    estimated = "estimated_propensities" in grounds.action_codes
    logger = "the context holds all that the logger looked at"
    direct = gain(grounds.by_action, grounds.action_codes, logger if estimated else None)
    assumes = "the embedding and the model are right"
    if "estimated_weights" in grounds.embedding_codes:
        assumes = "the embedding, the model and the estimated weights are right"
    embedded = gain(grounds.by_embedding, grounds.embedding_codes, assumes)
    gains = [each for each in (direct, embedded) if each is not None]
    if not gains:
        return _nothing_to_go_on(grounds)
    if direct and embedded and direct.summary.width > _MUCH_WIDER * embedded.summary.width:
        gains.reverse()
    first, second = gains[0], gains[-1]
    sign = first.sign() or second.sign(_SECOND_LOOK)
    if direct and direct.sign(_SECOND_LOOK):
        sign = direct.sign()
    if not sign:
        return _unclear(tally, [each for each in (direct, embedded) if each], level)
    deciding = next(each for each in (direct, embedded) if each and each.sign() == sign)
    word: Literal["higher", "lower"] = "higher" if sign > 0 else "lower"
    claim = f"the target earns {'more' if sign > 0 else 'less'} than the logging policy"
    text = f"The log shows that {claim}: {_gain_text(deciding, level)}."
    if deciding.assumes is not None:
        text = f"If {deciding.assumes}, {claim}: {_gain_text(deciding, level)}."
        text += " The log alone does not show it."
    return Verdict(word, deciding.assumes, deciding.summary.interval, None, None, text)


def _gain_text(gain: _Gain, level: float) -> str:
    low, high = gain.summary.interval
    step = min(high - low, max(abs(low), abs(high)))
    digits = 2 - math.floor(math.log10(step)) if 0 < step < math.inf else 3
    style = f"+z.{max(digits - 1, 0)}f" if -7 < digits < 10 else "+.3g"
    return f"the gain is {low:{style}} to {high:{style}} a row ({100 * level:g}% interval)"


def _nothing_to_go_on(grounds: Grounds) -> Verdict:
    codes = grounds.action_codes | grounds.embedding_codes
    reasons = {
        "short_log": "It is too short: log some hundreds of rows at least.",
        "excess_weight": "Its weights average more than 1: check the propensities.",
        "undefined": (
            "No row holds an action that the target would take. Let the logger follow the target "
            f"on {_EXPLORATION:.0%} of its requests."
        ),
    }
    reason = "Record the propensities, or give the behavior policy."
    reason = next((text for code, text in reasons.items() if code in codes), reason)
    exploration = _EXPLORATION if reason is reasons["undefined"] else None
    return Verdict("unclear", None, None, None, exploration, f"{_CANNOT_TELL}. {reason}")


_CANNOT_TELL = "The log cannot tell whether the target earns more than the logging policy"


def _unclear(tally: Tally, gains: list[_Gain], level: float) -> Verdict:
    """Give each interval, and what would settle it by the first weights that have any overlap."""
    totals, text = tally.totals, f"{_CANNOT_TELL}."
    enough = min(ENOUGH_ROWS, totals.effective_rows / 10)
    for gain in gains:
        found = _gain_text(gain, level)
        text += f" If {gain.assumes}, {found}." if gain.assumes else f" T{found[1:]}."
        if overlaps := tally.profile(gain.part).effective_rows(totals.effective_rows) >= enough:
            break
    value, _, (low, high) = gain.summary
    if not 0 < (half := (high - low) / 2) < math.inf:
        return Verdict("unclear", gain.assumes, (low, high), None, None, text)
    exploration = None if overlaps else _EXPLORATION
    if exploration:
        # The estimate says little, so take a gain that is small beside the rewards' spread.
        deviation = totals.row_stderr(REWARD) * math.sqrt(totals.n_rows) or tally.rewards.unit / 2
        size = deviation / 10
        needed = (_POWER * 1.96 * deviation / size) ** 2 / exploration
        text += (
            " The log holds too little of what the target would do. A logger that followed the "
            f"target on {exploration:.0%} of its requests would settle a gain of {size:.2g} in "
            "about "
        )
    else:
        # An estimate near zero says only that the gain is small: smaller than this would take long.
        size = min(max(abs(value), half / 4), half)
        needed = totals.n_rows * (_POWER * half / size) ** 2
        text += f" A gain of {size:.2g} would be settled by about "
    count = int(float(f"{needed:.2g}"))
    text += f"{count:,} rows."
    return Verdict("unclear", gain.assumes, (low, high), count, exploration, text)
