"""Which files of a folder or an archive are read, and why the others are not."""

from typing import NamedTuple

EXCLUDED = "it matches --exclude"
SPLIT = "it is a test or validation split"
NOT_DATA = "it is not data"


class LeftOut(NamedTuple):
    """A file from which nothing is learnt. A member of an archive has the location `ARCHIVE/MEMBER`."""

    location: str
    reason: str
