"""What every experiment shares: its options, and where its tables and pictures go."""

import argparse
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parent.parent


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options that all experiments take."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--data", type=Path, default=Path("../shared/data"), help="folder of public data")
    options.add_argument("--out", type=Path, default=Path("build/experiments"), help="folder for output")
    mode = options.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="a small run that only shows that it works")
    mode.add_argument("--publish", action="store_true", help="replace the current figures and pictures")
    return options


def data_file(args: argparse.Namespace, name: str) -> Path:
    """Return the path of a public data file, or stop with directions."""
    path = args.data / name
    if not path.exists():
        raise SystemExit(
            f"{path} is missing. docs/experiments.md says where to get it; --data says where it is."
        )
    return path


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    return "" if value is None else str(value)


def as_markdown(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return ``rows`` as the manual shows them."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(key)) for key in columns] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def write_table(args: argparse.Namespace, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Print ``rows`` as Markdown and store them as JSON.

    With ``--publish`` the table also replaces what stands in the docs between ``<!-- table: NAME -->``
    and ``<!-- end -->``, so that no figure is copied by hand.
    """
    table = as_markdown(rows)
    print(f"{name}\n{table}", flush=True)
    folder = ROOT / "experiments" / "results" if args.publish else args.out
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text(json.dumps(list(rows), indent=1) + "\n")
    if args.publish:
        slot = re.compile(rf"(<!-- table: {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
        for page in (ROOT / "docs").rglob("*.md"):
            text, found = slot.subn(lambda match: f"{match[1]}\n{table}\n{match[2]}", page.read_text())
            if found:
                page.write_text(text)


def write_picture(args: argparse.Namespace, name: str, figure: Figure) -> None:
    """Store ``figure`` as a PNG, in ``docs/images`` with ``--publish``."""
    folder = ROOT / "docs" / "images" if args.publish else args.out
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)
    print(f"wrote {folder / name}.png", flush=True)
