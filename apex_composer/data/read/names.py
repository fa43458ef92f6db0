"""What a file's name says about its content."""

from pathlib import PurePosixPath

from apex_composer.data.read.decoding import COMPRESSION_SUFFIXES
from apex_composer.files import storage

MARKED_UP = {".md", ".markdown", ".mdx", ".rst", ".adoc", ".tex"}
_CODE = (
    ".asm .bash .bat .c .cc .cfg .cjs .clj .cmake .cob .cpp .cs .css .cu .cuh .cxx .dart .el .erl .ex .exs .f90 .fs "
    ".go .gradle .graphql .groovy .h .hpp .hs .ini .java .jl .js .jsx .kt .kts .less .lisp .lua .m .mjs .ml .mm "
    ".php .pl .pm .proto .ps1 .py .pyi .pyx .r .rb .rs .scala .scss .sh .sol .sql .sv .svelte .swift .tf .toml .ts "
    ".tsx .v .vb .vhd .vue .yaml .yml .zig .zsh"
)
_CODE_NAMES = {"CMakeLists.txt", "Dockerfile", "Gemfile", "Jenkinsfile", "Makefile", "Rakefile", "go.mod"}
_CODE_IF_ASKED = {".htm", ".html", ".ipynb", ".json", ".lock", ".svg", ".xml"}
FORMATS = {
    **dict.fromkeys((".txt", ".text", *MARKED_UP), "text"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "json"),
    **dict.fromkeys((".csv", ".tsv"), "csv"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".html", ".htm", ".xhtml"), "html"),
    **dict.fromkeys((".warc", ".wet"), "warc"),
    **dict.fromkeys((".zip", ".tar", ".tgz", ".tbz2", ".txz", ".tzst"), "archive"),
    **dict.fromkeys((".code", *_CODE.split()), "code"),
    ".arrow": "arrow",
    ".docx": "docx",
    ".ipynb": "notebook",
    ".pdf": "pdf",
}
# The formats of files that are written to be read, one document each, and seldom as a part of a data set.
AUTHORED = {"code", "docx", "html", "notebook", "pdf"}
# The formats whose records have no fields.
WITHOUT_FIELDS = {*AUTHORED, "text", "warc"}


def unpacked_name(location: str) -> PurePosixPath:
    """The file's name without the suffix of its compression."""
    name = PurePosixPath(storage.file_name(location))
    if name.suffix.lower() in COMPRESSION_SUFFIXES:
        return name.with_suffix("")
    return name


def suffix_of(location: str) -> str:
    return unpacked_name(location).suffix.lower()


def format_of(location: str) -> str | None:
    name = unpacked_name(location)
    if name.name in _CODE_NAMES:
        return "code"
    return FORMATS.get(name.suffix.lower())


def is_code(location: str, kind: str | None) -> bool:
    """Whether a file is source code, whose structure is meant to be learnt. `--format text` makes HTML that too."""
    if kind == "text":
        return format_of(location) == "code" or suffix_of(location) in _CODE_IF_ASKED
    return kind == "code"


def is_page(location: str) -> bool:
    """Whether a file is named as a document, so that a word such as `test` in its name is a part of its title."""
    return suffix_of(location) in MARKED_UP or format_of(location) in AUTHORED
