"""Something that an operator should know: what is off the fast path, not applied or wrong."""

from enum import StrEnum
from typing import NamedTuple


class Level(StrEnum):
    OK = "ok"  # only `eldp doctor` says that
    NOTE = "note"
    WARNING = "warning"
    ERROR = "error"


class Notice(NamedTuple):
    """A service gives it as `rows("notices")`. New words are a new notice, so it holds no count."""

    level: Level
    subject: str
    text: str
    remedy: str | None = None

    @classmethod
    def of(cls, level: Level, subject: str, message: object) -> "Notice":
        """eldp's messages give the remedy after a semicolon."""
        text, _, remedy = str(message).partition("; ")
        return cls(level, subject, text, remedy or None)

    def row(self) -> dict[str, str | None]:
        return self._asdict()

    def __str__(self) -> str:
        return f"{self.subject}: {self.text}" + (f"; {self.remedy}" if self.remedy else "")
