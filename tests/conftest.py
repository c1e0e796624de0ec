import json
import os
from pathlib import Path

import pytest
from hypothesis import settings
from typer.testing import CliRunner

from patro_sim._cli.app import app
from tests.cases import ROOT

os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


class Cli:
    def __call__(self, *arguments):
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)

    def json(self, *arguments):
        result = self(*arguments, "--json")
        assert result.exit_code == 0, result.stderr
        return self.parse(result)

    def parse(self, result):
        return json.loads(result.stdout, parse_constant=_refuse)

    def refusal(self, *arguments):
        result = self(*arguments)
        assert (result.exit_code, result.stdout) == (2, "")
        return result.stderr


@pytest.fixture(scope="session")
def cli():
    return Cli()


@pytest.fixture
def shared_data():
    """Public datasets whose terms do not let them ship with the project."""
    folder = Path(os.environ.get("PATRO_SIM_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the folder of public datasets is absent")
    return folder
