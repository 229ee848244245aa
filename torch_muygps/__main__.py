"""``python -m torch_muygps`` is the same as ``torch-muygps``."""

from torch_muygps.cli import run

if __name__ == "__main__":
    run()
