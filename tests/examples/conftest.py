import sys

import pytest


@pytest.fixture
def output(monkeypatch, capsys):
    def run(example, arguments=""):
        monkeypatch.setattr(sys, "argv", ["example", *arguments.split()])
        example.main()
        return capsys.readouterr().out

    return run
