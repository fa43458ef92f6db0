"""Users' text, made safe to print."""


def printable(text: str) -> str:
    """Escape control characters, so that a name or a sample from the data cannot command the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
