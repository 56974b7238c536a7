"""The library's messages, in the words of the command line."""

from collections.abc import Callable

from mralp._messages import (
    AUTOMATIC_CHOICE,
    QUANTILES,
    VALIDATION,
    Argument,
    Mention,
    Row,
    reworded,
)

# Any other argument is a flag of the same name.
_FLAGS: dict[Mention, str] = {
    AUTOMATIC_CHOICE: "--auto",
    QUANTILES: "--quantiles 0.5",
    VALIDATION: "`mralp validate`",
    Argument("stationary", False): "--non-stationary",
    Argument("multivariate", True): "--cokrige",
    Argument("lonlat", True): "--lonlat",
    Argument("include_nugget", True): "--include-nugget",
    Argument("optimize", False): "their names to --fixed",
}


def flag_for(mention: Mention) -> str | Mention:
    if mention in _FLAGS:
        return _FLAGS[mention]
    if not isinstance(mention, Argument):
        return mention
    flag = "--" + mention.name.replace("_", "-")
    if mention.value is None:
        return flag
    if isinstance(mention.value, float):
        return f"{flag} {mention.value:.2g}"
    return f"{flag} {mention.value}"


def in_flags(text: str) -> str:
    return reworded(text, flag_for)


def for_file(place: Callable[[int], str], is_logged: bool, mention: Mention) -> str | Mention:
    """Rows are named by where they stand in their file, and a transform replaces --log."""
    if isinstance(mention, Row):
        return place(mention.number)
    if is_logged and isinstance(mention, Argument) and mention.name == "transform":
        return f"{flag_for(mention)} in place of --log"
    return mention
