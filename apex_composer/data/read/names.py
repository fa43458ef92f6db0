"""What a file's name says about its content."""

from pathlib import PurePosixPath

from apex_composer.data.read.decoding import COMPRESSION_SUFFIXES
from apex_composer.files import storage

MARKED_UP = {".md", ".markdown", ".rst", ".tex"}
FORMATS = {
    **dict.fromkeys((".txt", ".text", *MARKED_UP), "text"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "json"),
    **dict.fromkeys((".csv", ".tsv"), "csv"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    ".arrow": "arrow",
}
_CODE = (
    ".bash .c .cc .cfg .cjs .clj .cmake .cpp .css .cu .dart .ex .go .gradle .h .hpp .hs .htm .html .ini .ipynb "
    ".java .jl .js .json .jsx .kt .lock .lua .m .mjs .php .proto .py .pyi .r .rb .rs .scala .scss .sh .sql "
    ".svelte .svg .swift .toml .ts .tsx .vue .xml .yaml .yml .zig"
)


def unpacked_name(location: str) -> PurePosixPath:
    """The file's name without the suffix of its compression."""
    name = PurePosixPath(storage.file_name(location))
    if name.suffix.lower() in COMPRESSION_SUFFIXES:
        return name.with_suffix("")
    return name


def suffix_of(location: str) -> str:
    return unpacked_name(location).suffix.lower()


def format_of(location: str) -> str | None:
    return FORMATS.get(suffix_of(location))


def is_code(location: str, kind: str | None) -> bool:
    """Whether a file is source code that `--format text` asks for, so that its structure is meant to be learnt."""
    return kind == "text" and suffix_of(location) in _CODE.split()
