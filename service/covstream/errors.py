"""The error that users see, and how text from outside is made safe to show them."""


class CovstreamError(Exception):
    """Something the user can put right. The message is one line: the cause, then the remedy."""


def printable(text: str) -> str:
    r"""`text` with control and other invisible characters spelt out.

    >>> print(printable("a\x1b[2Jb\n"))
    a\x1b[2Jb\n
    """
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
