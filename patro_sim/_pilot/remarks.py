"""What a decision has to say beside its numbers."""

from dataclasses import dataclass, field


@dataclass
class Remarks:
    """A warning says that the answer may be wrong. A note is a routine fact about the input."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, text: str | None, serious: object) -> None:
        if text:
            (self.warnings if serious else self.notes).append(text)

    def warn(self, *texts: str | None) -> None:
        self.warnings += filter(None, texts)

    def as_text(self) -> dict[str, str]:
        """A line for each, as results hold them."""
        return {
            name: "\n".join(" ".join(text.splitlines()) for text in texts)
            for name, texts in vars(self).items()
        }


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
