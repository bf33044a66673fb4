"""Reading text files in any encoding, with any line ends."""

import codecs
import re
from pathlib import Path

from .errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, with which it begins
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Word processors' minus signs, spaces and quotes become plain, and invisible marks are dropped.
_PLAIN = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("“”„", '"')
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)


def existing_file(path: str | Path, what: str) -> Path:
    file = Path(path).expanduser()
    try:
        if not file.is_file():
            state = "is not a regular file" if file.exists() else "does not exist"
            raise InputError(f"The {what} {path} {state}. Relative paths start at {Path.cwd()}.")
        file.open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from None
    return file


def read_lines(path: str | Path, what: str, most_bytes: int) -> list[str]:
    file = existing_file(path, what)
    if file.stat().st_size > most_bytes:
        raise InputError(
            f"The {what} {path} has {file.stat().st_size / 2**20:.0f} MiB, past the limit of "
            f"{most_bytes // 2**20} MiB for such a text file. Check that it is the right file; "
            "a large model belongs in a binary format."
        )
    text = decode(file.read_bytes())
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise InputError(f"The {what} {path} is not a text file. Save it as plain text or CSV.")
    return re.split(r"\r*\n|\r", text)


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:4096]
    if encoding == "utf-8" and head.count(0) > len(head) / 3:  # UTF-16 without its mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # A legacy code page. They all agree on digits and on the names of options.
        text = data.decode("cp1252", errors="replace")
    return text.translate(_PLAIN)
