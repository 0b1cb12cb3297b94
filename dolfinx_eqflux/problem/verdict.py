"""What the checks have to tell the user."""

from dataclasses import dataclass, field

__all__ = ["Verdict"]


@dataclass
class Verdict:
    """The notes so far, and whether the bound is still guaranteed. The same on every rank."""

    notes: list[str] = field(default_factory=list)
    guaranteed: bool = True

    def refuse(self, reason: str) -> None:
        """Withdraw the guarantee."""
        self.guaranteed = False
        self.notes.append(reason)
