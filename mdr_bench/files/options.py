"""Which columns mean what, and how to read them."""

from collections.abc import Sequence
from dataclasses import dataclass

from mdr_bench.files.formats.decoding import check_encoding
from mdr_bench.files.formats.table import fold, quote

Names = str | Sequence[str] | None


def column_names(given: Names) -> tuple[str, ...]:
    """Return distinct column names from a sequence, or from text with commas between them."""
    if given is None:
        return ()
    names = given.split(",") if isinstance(given, str) else map(str, given)
    return tuple(dict.fromkeys(name.strip() for name in names if name.strip()))


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that `evaluate_table` and the command share; see the former."""

    action: str = "action"
    reward: str = "reward"
    propensity: str | None = None
    context: tuple[str, ...] = ()
    embedding: tuple[str, ...] = ()
    features: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    clusters: int | None = None
    epsilon: float | None = None
    behavior_epsilon: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for flag, name in (("--action", self.action), ("--reward", self.reward)):
            if not isinstance(name, str) or not name.strip():
                raise ValueError(f"{flag} must be the name of a column, not {name!r}.")
        for flag, value in (
            ("--epsilon", self.epsilon),
            ("--behavior-epsilon", self.behavior_epsilon),
        ):
            if value is not None and not 0 <= value <= 1:
                raise ValueError(f"{flag} must be between 0 and 1, not {value}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {quote(self.decimal)}.")
        if self.encoding is not None:
            check_encoding(self.encoding)
        if self.clusters is not None and (self.embedding or not self.features):
            raise ValueError(
                "--clusters builds the embedding from --features: give --features, "
                "and leave out --embedding."
            )
        inputs = {fold(name) for name in (*self.context, *self.features)}
        for name in self.categorical:
            if fold(name) not in inputs:
                raise ValueError(
                    f"--categorical names {quote(name)}, which is not in --context or --features."
                )
        for name in self.context:
            if fold(name) in (fold(self.reward), fold(self.action)):
                raise ValueError(
                    f"--context names {quote(name)}. The context is what was known before the "
                    "action was chosen, so it cannot hold the action or the reward."
                )

    def forced(self, columns: Sequence[str]) -> set[str]:
        """Return those of `columns` that are categories even if they look like numbers."""
        named = {fold(name) for name in self.categorical}
        return {column for column in columns if fold(column) in named}
