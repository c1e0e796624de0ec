from pathlib import Path

import patro_sim
from patro_sim._report import decision_words
from tests.cases import scenario

TITLE = '=1+1 <script>document.title="run"</script> $\\x 100% & more_'


def test_the_decision_page():
    result = patro_sim.decide(scenario(title=TITLE), effect=0.8, se=0.6, out="page.html")
    page = Path("page.html").read_text()
    assert decision_words.explain(result)[0] in page and "<script" not in page
    assert 'alt="Posterior"' in page and 'alt="Prior sensitivity"' in page
