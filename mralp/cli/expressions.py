"""The text of --kernel, as terms. It is only ever parsed.

    sum     = product { "+" product }
    product = factor { "*" factor }
    factor  = name [ "(" [ item { "," item } ] ")" ]
    item    = column | setting "=" value

A column or a value is any text without brackets, commas and equals signs, or any text in quotes.
"""

import difflib
import re
from collections.abc import Collection
from typing import NamedTuple, NoReturn

_NAME = re.compile(r"\w+")
_TEXT = re.compile(r"""'([^']*)'|"([^"]*)"|([^()=,'"][^()=,]*)""")
_SPACE = re.compile(r"\s*")
_SHOWN = 60  # characters on either side of a mistake


class Word(NamedTuple):
    text: str
    source: str  # the whole expression
    start: int

    def refuse(self, cause: str) -> NoReturn:
        """With a mark under the place."""
        before = self.source[max(self.start - _SHOWN, 0) : self.start]
        line = before + self.source[self.start : self.start + _SHOWN]
        line = "".join(each if each.isprintable() else " " for each in line)
        raise ValueError(f"--kernel: {cause}\n  {line}\n  {' ' * len(before)}^")

    def among(self, choices: Collection[str], kind: str) -> str:
        if (name := self.text.lower()) not in choices:
            close = difflib.get_close_matches(name[:_SHOWN], choices, 1)
            guess = f" Did you mean {close[0]}?" if close else ""
            self.refuse(f"{self.text[:_SHOWN]!r} is no {kind}.{guess} Use {', '.join(choices)}.")
        return name


class Factor(NamedTuple):
    name: Word
    columns: list[Word]
    settings: list[tuple[Word, Word]]


def parse(source: str) -> list[list[Factor]]:
    """Each term's factors."""
    scanner = _Scanner(source)
    terms = [[scanner.factor()]]
    while not scanner.is_done():
        if scanner.takes("+"):
            terms.append([])
        elif not scanner.takes("*"):
            scanner.expected("+ or * between terms")
        terms[-1].append(scanner.factor())
    return terms


class _Scanner:
    def __init__(self, source: str) -> None:
        self._source = source
        self._position = 0

    def _match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        match = pattern.match(self._source, self._position)
        if match:
            self._position = match.end()
        return match

    def is_done(self) -> bool:
        self._match(_SPACE)
        return self._position == len(self._source)

    def takes(self, mark: str) -> bool:
        is_next = not self.is_done() and self._source[self._position] == mark
        self._position += is_next
        return is_next

    def expected(self, what: str) -> NoReturn:
        where = "at the end" if self.is_done() else "here"
        Word("", self._source, self._position).refuse(f"expected {what} {where}.")

    def _word(self, pattern: re.Pattern[str], what: str) -> Word:
        self._match(_SPACE)
        if (match := self._match(pattern)) is None:
            self.expected(what)
        return Word(match[match.lastindex or 0].strip(), self._source, match.start())

    def factor(self) -> Factor:
        factor = Factor(self._word(_NAME, "a term, such as matern32(x,y),"), [], [])
        if not self.takes("(") or self.takes(")"):
            return factor
        while True:
            word = self._word(_TEXT, "a column's name, bare or between two quotes,")
            if self.takes("="):
                factor.settings.append((word, self._word(_TEXT, "a value")))
            else:
                factor.columns.append(word)
            if self.takes(")"):
                return factor
            if not self.takes(","):
                self.expected("a comma or a closing bracket")
