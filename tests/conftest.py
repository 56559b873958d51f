import json
import os
from types import SimpleNamespace

import pytest

# Tests run one per core already, and more threads only get in each other's way.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `dos-power` in an empty folder, and check its exit code."""
    from dos_power_benchmark.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert stop.value.code == code, err
        assert "Traceback" not in err
        document = json.loads(out) if "--json" in arguments and not code else {}
        rows = {row["policy"]: row for row in document.get("rows", [])}
        return SimpleNamespace(out=out, err=err, json=document, rows=rows)

    return run
