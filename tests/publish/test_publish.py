import re
from pathlib import Path

import pandas as pd
import pytest

from patro_sim._publish import findings, findings_cases
from tests.cases import REFERENCE, ROOT


@pytest.mark.slow
def test_reproduce_sets_printed_exact_and_sampled_values_side_by_side(cli):
    found = pd.DataFrame(cli.json("reproduce", "--out", "paper")["rows"])
    expected = pd.read_csv(REFERENCE / "paper_table.csv")
    assert found["printed_pct"].tolist() == expected["printed_pct"].tolist()
    assert found["exact_pct"].tolist() == pytest.approx(expected["exact_pct"].tolist(), abs=1e-5)
    assert (
        (found["monte_carlo_pct"] - found["exact_pct"]).abs() < 4 * found["monte_carlo_mcse"]
    ).all()
    page = Path("paper/README.md").read_text()
    assert "+2.000000·N·C0" in page and "| loglinear_pricing | -0.999 | is zero | -0.999 |" in page
    images = re.findall(r"\]\((\S+\.png)\)", page)
    assert len(images) == 4 and all(Path("paper", name).exists() for name in images)


@pytest.mark.slow
def test_the_published_findings_follow_from_their_cases(tmp_path, monkeypatch):
    published = ROOT / "reports" / "findings"
    cases = pd.read_csv(published / "cases.csv", keep_default_na=False)
    findings.present(tmp_path, cases)
    assert (tmp_path / "README.md").read_text() == (published / "README.md").read_text()

    world = "null effects", "80%"
    monkeypatch.setattr(findings_cases, "WORLDS", {world: findings_cases.WORLDS[world]})
    again = findings_cases.solve_cases(1, lambda share: None)
    for name in "patro_gap_pct", "patro_normal_saving_pct":
        stored = cases.loc[cases["level"] == "80%", name]
        assert again[name].tolist() == pytest.approx(stored.tolist(), abs=2e-3)
