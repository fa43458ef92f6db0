"""Which files of a folder come with a data set and are not its data: cards, licences and stale Arrow files."""

import json
import re
from collections.abc import Callable, Mapping
from functools import cache, partial

from apex_composer.data.read import names
from apex_composer.files import storage

# A function from a location to the first bytes of that file, or to none if there is no such file.
Head = Callable[[str], bytes]
HEAD_BYTES = 1 << 22
_PROSE = r"(\.(txt|text|md|markdown|rst|cff|bib))?"
_NEVER_DATA = re.compile(
    rf"(LICEN[CS]E[\w.-]*|COPYING|CITATION|(?i:licen[cs]e|(md5|sha\d+|check)sums?))(?i:{_PROSE})"
    r"|dataset_(infos?|dict)\.json|(dataset-metadata|datapackage|croissant)\.json"
    r"|cache-[0-9a-f]{16}[\w-]*\.arrow"
)
_ABOUT_THE_FOLDER = re.compile(
    r"((?i:read_?me([._-]\w\w)?|datasheet|data(set)?[_-]?card)|README[\w.-]*"
    rf"|CHANGELOG|CONTRIBUTING|CODE_OF_CONDUCT|AUTHORS|NOTICE|SOURCES)(?i:{_PROSE})"
)
_CARD_HEADER = re.compile(
    rb"\W*---\s*\n((?!---).*\n)*?(license|language|configs|dataset_info|pretty_name|(task|size)_categories):"
)


def extras_among(files: Mapping[str, str | None], head: Head) -> set[str]:
    """The locations that are not data. `files` gives the location and the format of all that one input holds."""
    prose = {each for each in files if names.format_of(each) in ("text", None)}
    about = {each for each in prose if _ABOUT_THE_FOLDER.fullmatch(storage.file_name(each))}
    extras = {each for each in files if _is_never_data(each)}
    others = files.keys() - about - extras
    # Among pages or source code, a README is one more document. A data set may come with a script or a paper.
    pages = {names.suffix_of(each) for each in others} & names.MARKED_UP
    authored = {each for each in others if files[each] in names.AUTHORED or names.is_code(each, files[each])}
    is_mostly_authored = len(authored) > sum(files[each] is not None for each in others - authored)
    for location in about:
        is_document = is_mostly_authored or names.suffix_of(location) in pages or not others
        if not is_document or _CARD_HEADER.match(head(location)):
            extras.add(location)
    return extras | _unlisted(files, head)


def _is_never_data(location: str) -> bool:
    name = storage.file_name(location)
    is_table = name.upper().startswith("LICEN") and names.format_of(name) not in ("text", None)
    return bool(_NEVER_DATA.fullmatch(name)) and not is_table


def _unlisted(files: Mapping[str, str | None], head: Head) -> set[str]:
    """What `datasets.load_from_disk` would not read, in the folders that `save_to_disk` wrote."""
    listed = cache(partial(_listed, head))
    unlisted = set()
    for location in files:
        name = storage.file_name(location)
        if name != "state.json" and not name.endswith(".arrow"):
            continue
        folder = location.removesuffix(name)
        entries = listed(folder + "state.json", "_data_files")
        if entries is None:
            continue
        if {"filename": name} not in entries:
            unlisted.add(location)
        elif parts := re.fullmatch(r"(.*/|)([^/]+)/", folder):
            parent, split = parts.groups()
            splits = listed(parent + "dataset_dict.json", "splits")
            if splits and split not in splits:
                unlisted.add(location)
    return unlisted


def _listed(head: Head, location: str, key: str) -> list[object] | None:
    """The list under `key` in a JSON file, or None if there is no such file or list."""
    try:
        return list(json.loads(head(location))[key])
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        return None
