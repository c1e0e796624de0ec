"""How one check went."""

from dataclasses import dataclass
from typing import Literal

OF_NUTS = "Batched engine", "NUTS audit", "Sampler"  # checks whose notes tell of poor fits


@dataclass(frozen=True)
class Status:
    check: str
    state: Literal["pass", "note", "fail"]
    detail: str

    @classmethod
    def of(cls, check: str, passed: object, detail: str) -> "Status":
        return cls(check, "pass" if passed else "fail", detail)


def p_text(p_value: float) -> str:
    if p_value > 0.5:  # the tests are conservative, so a large value has no finer meaning
        return "p > 0.5"
    if p_value >= 1e-4:
        return f"p = {p_value:.2g}"
    return "p < 0.0001" if p_value >= 1e-6 else "p < 0.000001"
