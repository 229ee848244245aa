import shlex
import subprocess
import sys

import pytest

from torch_muygps.cli import main

COLUMNS = "--target t --inputs lon lat"
FILL = f"fill in.csv {COLUMNS}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = ["lon,lat,t,far,sd,part,none", "1,2,3,100,1,1,", "2,3,4,5,-1,,", "3,5,2,6,1,1,", "4,4,,7,1,,"]
    (tmp_path / "in.csv").write_text("\n".join(rows))
    return tmp_path


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        ("", 2, "name a command"),
        ("fill in.csv", 2, "--target and --inputs"),
        (f"{FILL} --level 95", 2, "between 0 and 1"),
        (f"{FILL} --seed -1", 2, "--seed"),
        (f"{FILL} --neighbors 1000000", 2, "from 1 to 2,000"),
        (f"{FILL} --encoding klingon", 2, "'klingon' is unknown"),
        (f"{FILL} --noise sd", 2, "--noise-sd, --noise-variance"),
        ("fill in.csv --target t --inputs lon --lonlat", 2, "two --inputs"),
        (f"{FILL} --out o.tif", 1, "predict --grid"),
        (f"{FILL} --max-distance 0", 2, "above zero"),
        (f"{FILL} --max-distance 5km", 1, "only with --lonlat"),
        (f"{FILL} --mask sea", 1, "no column 'sea'"),
        (f"{FILL} --plot p.png --slices 1", 1, "three or more inputs"),
        (f"{FILL} {' x' * 1000}", 2, "1,000 inputs"),
        ("predict in.csv", 2, "TABLE of points"),
        ("validate in.csv", 2, "--target and --inputs, or --model"),
        ("predict in.csv --grid 100000 100000", 1, "limit of 100,000,000"),
        (f"fill absent.csv {COLUMNS}", 1, "absent.csv: no such file"),
        (f"fill . {COLUMNS}", 1, "is a folder"),
        (f"{FILL} --out absent/out.csv", 1, "folder absent does not exist"),
        (f"{FILL} --out in.csv", 1, "would replace the input"),
        (f"{FILL} --out out.xls", 1, ".xlsx"),
        (f"{FILL} --plot map", 1, ".png"),
        (f"fit in.csv {COLUMNS} --out model.csv", 1, "not a table"),
        (f"{FILL} --sheet Data", 1, "--sheet is for workbooks"),
        (f"{FILL} T", 1, "named twice"),
        (f"{FILL} depth", 1, "no column 'depth'"),
        ("fill in.csv --target t --inputs lon,lat", 1, "spaces between names"),
        ("fill in.csv --target none --inputs lon", 1, "'none' has no values"),
        ("fill in.csv --target part --inputs lon", 1, "Only 2 rows"),
        ("fill in.csv --target t --inputs lat lon --lonlat", 1, "--inputs lon lat"),
        ("fill in.csv --target t --inputs lon far --lonlat", 1, "row 2, column 'far': 100 is not a latitude"),
        (f"{FILL} --noise-sd sd", 1, "row 3, column 'sd': -1 is negative"),
        (f"{FILL} --noise-variance part", 1, "row 3, column 'part': the target has a value, but no noise"),
        (f"validate in.csv {COLUMNS} --truth part", 1, "no row that lacks 't' and has 'part'"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_mistake_gets_one_line(capsys, folder, command, status, cause):
    assert main(shlex.split(command)) == status
    output, errors = capsys.readouterr()
    assert output == ""
    assert errors.startswith("torch-muygps: error: ")
    assert errors.count("\n") == 1
    assert cause in errors
    assert [path.name for path in folder.iterdir()] == ["in.csv"]


@pytest.mark.parametrize(
    ("command", "status", "unwanted"),
    [("--help", 0, "numpy"), ("predict --help", 0, "numpy"), (f"{FILL} depth", 1, "matplotlib")],
)
def test_help_and_mistakes_do_not_wait_for_torch(command, status, unwanted):
    arguments = [sys.executable, "-X", "importtime", "-m", "torch_muygps", *command.split()]
    run = subprocess.run(arguments, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert run.returncode == status
    assert "argparse" in imported
    assert not imported & {"torch", unwanted}
