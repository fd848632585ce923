"""The command line, run in this process in a folder of small files."""

import json
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

import bayespar as bp
from bayespar.cli import main


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def error(self):
        """The message of a refusal, which prints no result."""
        assert self.code in (1, 2)
        assert self.out == ""
        return self.err


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    folder = Path(bp.datasets.__file__).parent / "data"
    for name in ("columbus.csv", "nc_sids.csv", "nc_sids.gal", "boston.csv", "boston.gal"):
        shutil.copy(folder / name, tmp_path)
    shutil.copy(folder / "columbus_anselin.gal", tmp_path / "columbus.gal")
    monkeypatch.chdir(tmp_path)

    def call(line):
        code = main(shlex.split(line))
        return Run(code, *capsys.readouterr())

    return call
