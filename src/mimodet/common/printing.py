"""Making a user's text safe to show."""

import re


def printable(text: str) -> str:
    """On one line, with a space for each control character.

    A terminal would obey those characters, and LaTeX and SVG refuse them.
    """
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)
