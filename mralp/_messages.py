"""Messages that keep what they mention as data, so that each interface can word it.

    Problem("The errors are skewed.", Text("Try ", Argument("transform", "power"), "."))

As a string that says `transform="power"`. The command line says `--transform power`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Argument:
    """Of an estimator or of its `fit`. Without a value it is only named."""

    name: str
    value: str | float | None = None

    def __str__(self) -> str:
        if isinstance(self.value, str):
            return f'{self.name}="{self.value}"'
        if isinstance(self.value, float):
            return f"{self.name}={self.value:.2g}"
        return f"{self.name}={'' if self.value is None else self.value}"


@dataclass(frozen=True)
class Feature:
    """A public class or method."""

    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Row:
    """Of the user's table, counted from 0."""

    number: int

    def __str__(self) -> str:
        return f"row {self.number}"


Mention = Argument | Feature | Row
Wording = Callable[[Mention], str | Mention]  # it returns those that it has no words for
AUTOMATIC_CHOICE = Feature("GaussianProcessCV")
VALIDATION = Feature("validate()")
QUANTILES = Feature("predict_quantiles()")


class Text(str):
    """In the library's words."""

    parts: tuple[str | Mention, ...]

    def __new__(cls, *parts: str | Mention) -> Self:
        text = super().__new__(cls, "".join(map(str, parts)))
        text.parts = parts
        return text

    def __reduce__(self) -> tuple[Any, ...]:
        return Text, self.parts

    def worded(self, wording: Wording) -> "Text":
        parts = [
            reworded(part, wording) if isinstance(part, str) else wording(part)
            for part in self.parts
        ]
        return Text(*parts)

    def mentions(self) -> Iterator[Mention]:
        for part in self.parts:
            if isinstance(part, Text):
                yield from part.mentions()
            elif not isinstance(part, str):
                yield part


class Problem(Text):
    """The text of an error or of a warning."""

    cause: str
    remedy: str
    rows: tuple[int, ...]  # all those that are at fault, the worst first

    def __new__(cls, cause: str, remedy: str, rows: Iterable[int] = ()) -> Self:
        problem = super().__new__(cls, cause, " ", remedy)
        problem.cause = cause
        problem.remedy = remedy
        problem.rows = tuple(rows)
        return problem

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.cause, self.remedy, self.rows)

    def worded(self, wording: Wording) -> "Problem":
        return Problem(reworded(self.cause, wording), reworded(self.remedy, wording), self.rows)


class InputError(ValueError):
    """Rows or settings that cannot be used."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(Problem(cause, remedy))
        self.cause = cause
        self.remedy = remedy

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cause, self.remedy)


def reworded(text: str, wording: Wording) -> str:
    """Plain strings mention nothing, so users' names in them are safe."""
    return text.worded(wording) if isinstance(text, Text) else text


def with_rows_of(numbers: Any, text: str, prefix: str = "") -> str:
    """A message about some rows of the user's table, given the number of each in the whole."""

    def wording(mention: Mention) -> Mention:
        return Row(int(numbers[mention.number])) if isinstance(mention, Row) else mention

    text = reworded(text, wording)
    if not isinstance(text, Problem):
        return Text(prefix, text)
    return Problem(Text(prefix, text.cause), text.remedy, (int(numbers[i]) for i in text.rows))


def joined(separator: str, items: Iterable[str | Mention]) -> Text:
    parts: list[str | Mention] = []
    for item in items:
        parts += [separator, item]
    return Text(*parts[1:])


def text_of(event: BaseException | str) -> str:
    """Of an error or a warning, with what it mentions."""
    if isinstance(event, str):
        return event
    if event.args and isinstance(event.args[0], Text):
        return event.args[0]
    return str(event)
