import sys
import time

import pytest

from patro_sim._api import shared
from patro_sim._cli.running import working
from patro_sim._progress import showing
from patro_sim._progress.steps import Step, step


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


def test_a_line_names_the_step_and_the_time_that_is_left(capsys, monkeypatch):
    monkeypatch.setattr(showing, "FIRST_LINE_SECONDS", 0.05)
    with working("Solving"), step("tuning the rules", usual_seconds=600):
        wait_for("Solving: tuning the rules (0:", capsys)
        wait_for(" elapsed, perhaps 9:5", capsys)


def test_the_time_left_follows_the_pace_and_leaves_out_the_set_up(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    work = Step("", usual_seconds=5, start=0.0)
    assert work.seconds_left() == 50  # overdue
    work.advance(0.1)
    now[0] += 10
    work.advance(0.2)
    assert work.seconds_left() == pytest.approx(80)
    now[0] += 5
    assert work.seconds_left() == pytest.approx(75)


def test_python_tells_of_a_long_wait_unless_it_is_given_progress(capsys, monkeypatch):
    monkeypatch.setattr(shared, "LONG_WAIT_SECONDS", 0.01)

    @shared.shows_long_waits("Solving")
    def solve(*, progress=None, until=None):
        wait_for(until, capsys) if until else time.sleep(0.1)

    solve(until="Solving (0:")
    capsys.readouterr()
    solve(progress=print)
    assert capsys.readouterr() == ("", "")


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
