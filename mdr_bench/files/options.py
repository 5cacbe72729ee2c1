"""Which columns mean what, and how to read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mdr_bench.data import checks
from mdr_bench.estimation.evaluate import check_level
from mdr_bench.files.formats.decoding import check_encoding
from mdr_bench.files.formats.table import fold, quote

Names = str | Sequence[str] | None

_SINGLE_ROLES = ("action", "reward", "propensity", "group", "weight", "candidates", "logger")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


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
    group: str | None = None
    weight: str | None = None
    candidates: str | None = None
    logger: str | None = None
    context: tuple[str, ...] = ()
    embedding: tuple[str, ...] = ()
    features: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    clusters: int | None = None
    epsilon: float | None = None
    behavior_epsilon: float | None = None
    top: int | None = None
    beta: float | None = None
    behavior_top: int | None = None
    behavior_beta: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    no_header: bool = False
    model: Any = "ridge"
    estimators: Any = None
    draws: int | None = None
    level: float = 0.95
    seed: int = 0
    scheduler: str | None = None

    def __post_init__(self) -> None:
        for role in ("action", "reward", "group", "weight", "candidates", "logger"):
            name = getattr(self, role)
            is_unset = name is None and role not in ("action", "reward")
            if not is_unset and not (isinstance(name, str) and name.strip()):
                found = quote(name) if isinstance(name, str) else f"a {type(name).__name__}"
                raise ValueError(f"--{role} must be the name of a column, not {found}.")
        self._check_numbers()
        self._check_roles()

    def _check_numbers(self) -> None:
        object.__setattr__(self, "level", check_level(self.level))
        object.__setattr__(self, "seed", checks.whole("seed", self.seed, 0))
        for name in ("top", "behavior_top", "draws"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.whole(_flag(name), value, 1))
        for name in ("beta", "behavior_beta"):
            if (value := getattr(self, name)) is not None:
                checks.real(_flag(name), value)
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

    def _check_roles(self) -> None:
        if self.clusters is not None and self.embedding:
            raise ValueError(
                "--clusters builds the embedding from --features, so leave out --embedding."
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
        for role in _SINGLE_ROLES:
            if name := self.propensity_column if role == "propensity" else getattr(self, role):
                self.refuse_shared(name, f"--{role}")

    def refuse_shared(self, column: str, option: str) -> None:
        """Refuse a column that `option` names, if it has a role that rules that out."""
        own = option.removeprefix("--")
        for role in _SINGLE_ROLES:
            name = self.propensity_column if role == "propensity" else getattr(self, role)
            # Loggers may be dealt to groups, and a policy may be the one that made the log.
            fits = {own, role} == {"group", "logger"} or (own == option and role == "propensity")
            if name and fold(name) == fold(column) and role != own and not fits:
                raise ValueError(
                    f"{option} and --{role} both name {quote(column)}, which cannot be both."
                )
        if own not in ("group", "logger", "candidates") and fold(column) in map(fold, self.context):
            raise ValueError(
                f"--context names {quote(column)}, as {option} does. The context is what was known "
                "before the action was chosen, and says nothing of which one it was."
            )

    @property
    def propensity_column(self) -> str:
        """The column that holds the propensities, if the log has it."""
        return "propensity" if self.propensity is None else self.propensity

    def forced(self, columns: Sequence[str]) -> set[str]:
        """Return those of `columns` that are categories even if they look like numbers."""
        named = {fold(name) for name in self.categorical}
        return {column for column in columns if fold(column) in named}
