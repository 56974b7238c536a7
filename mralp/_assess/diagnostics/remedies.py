"""What several checks advise."""

from mralp._messages import AUTOMATIC_CHOICE, VALIDATION, Argument, Text, joined

NO_REMEDY = Text(
    "See how much that matters with ", VALIDATION, ", before relying on the intervals."
)


def try_instead(*options: Argument) -> Text:
    return Text("Try ", joined(" or ", options), ", or let ", AUTOMATIC_CHOICE, " choose.")
