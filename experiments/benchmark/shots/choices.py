"""Each peer's settings that met a target in the search, which the timed parts run again."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from .settings import Settings

NO_CHOICE = "not timed: no recorded run meets the target"
_PATH = Path(__file__).with_name("choices.json")


@dataclass(frozen=True)
class Choice:
    task: str
    target: float
    settings: Settings
    error: float


def _read() -> list[Choice]:
    rows = json.loads(_PATH.read_text()) if _PATH.exists() else []
    return [Choice(**row | {"settings": Settings(**row["settings"])}) for row in rows]


def _key(choice: Choice) -> tuple[str, float, str]:
    return choice.task, choice.target, choice.settings.peer


def chosen(task: str, target: float, peer: str) -> list[Choice]:
    """The candidates, from the least work up. There are none if no run has met the target."""
    return [choice for choice in _read() if _key(choice) == (task, target, peer)]


def record(candidates: list[Choice]) -> None:
    """In place of the earlier ones for their task, target and peer."""
    others = [choice for choice in _read() if _key(choice) != _key(candidates[0])]
    lines = (json.dumps(asdict(choice)) for choice in sorted(others + candidates, key=_key))
    _PATH.write_text("[\n" + ",\n".join(lines) + "\n]\n")
