"""Whatever the fit step learns from training rows, kept by name for the score step."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

_Value = TypeVar("_Value")


class Fitted:
    """Models and choices. They hold no rows, so they can be sent to wherever a block is scored."""

    def __init__(self, found: dict[Hashable, Any] | None = None) -> None:
        self._found, self._closed = dict(found or {}), found is not None

    def closed(self) -> "Fitted":
        """Return a copy that learns no more, so that no block is scored by a model of its own."""
        return Fitted(self._found)

    def __contains__(self, name: Hashable) -> bool:
        return name in self._found

    def get(self, name: Hashable, learn: Callable[[], _Value]) -> _Value:
        """Return what goes by `name`, learning it first if this is still the fit step."""
        if name not in self._found:
            if self._closed:
                raise ValueError("it must use the same terms on every block of the log")
            self._found[name] = learn()
        return cast(_Value, self._found[name])
