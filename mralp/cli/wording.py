"""The library's messages, in the words of the command line."""

from collections.abc import Callable

from mralp._messages import AUTOMATIC_CHOICE, VALIDATION, Argument, Mention, Row, reworded

# Any other argument is a flag of the same name.
_FLAGS: dict[Mention, str] = {
    AUTOMATIC_CHOICE: "--auto",
    VALIDATION: "`mralp validate`",
    Argument("stationary", False): "--non-stationary",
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


def with_places(text: str, place: Callable[[int], str]) -> str:
    """Rows are named by where they stand in their file."""

    def wording(mention: Mention) -> str | Mention:
        return place(mention.number) if isinstance(mention, Row) else mention

    return reworded(text, wording)
