import sys
import time

from patro_sim._cli.running import working
from patro_sim._progress import showing


def wait_for(text, capsys):
    seen, deadline = "", time.monotonic() + 30
    while text not in seen:
        assert time.monotonic() < deadline, seen
        time.sleep(0.005)
        out, err = capsys.readouterr()
        assert not out and "\x1b" not in err and "\r" not in err
        seen += err


def test_a_log_gets_lines_whether_or_not_a_step_reports(capsys, monkeypatch):
    monkeypatch.setattr(showing, "FIRST_LINE_SECONDS", 0.05)
    with working("Solving") as advance:
        wait_for("Solving (0:0", capsys)
        advance(0.427)
        wait_for("Solving, 42% (", capsys)
        advance(1)
        wait_for("Finishing (", capsys)


def test_quick_work_leaves_nothing_in_a_log(capsys):
    with working("Solving") as advance:
        advance(0.5)
    assert capsys.readouterr() == ("", "")


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with working("Solving") as advance:
        advance(0.5)
    assert "50%" in capsys.readouterr().err
