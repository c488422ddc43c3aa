"""Remake the manual's pictures by running its own examples on the real files.

A picture ``docs/figures/NAME.png`` is made by the command on its page with ``out=NAME``, or by that page's
Python blocks up to the one that saves ``NAME.png``.
"""

import contextlib
import re
import shlex
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from experiments.report import data_file, parser
from sphere_dk.cli import main as command

DOCS = Path(__file__).resolve().parents[1] / "docs"
WIDTH, COLOURS = 1300, 256


def made(name: str, page: str) -> Path | None:
    if line := re.search(rf"^sphere-dk (.* out={name})$", page, re.MULTILINE):
        if command(shlex.split(line[1])):
            raise SystemExit(f"Failed: {line[0]}")
        return Path(name, "map.png")
    scope: dict = {}
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    for block in blocks if f'savefig("{name}.png"' in page else ():
        if not Path(f"{name}.png").exists():
            exec(block, scope)
    return Path(f"{name}.png") if scope else None


def main() -> None:
    options = parser(__doc__)
    options.add_argument("names", nargs="*", help="by default all")
    wanted = options.parse_args().names
    files = list(data_file("argo2016.csv").resolve().parent.iterdir())
    if nilearn := find_spec("nilearn"):
        files += Path(nilearn.origin).parent.glob("datasets/data/fsaverage5/*_left.gii.gz")
    for page in (path.read_text(encoding="utf-8") for path in sorted(DOCS.glob("*.md"))):
        for name in re.findall(r"\(figures/([\w-]+)\.png\)", page):
            if wanted and name not in wanted:
                continue
            with TemporaryDirectory() as folder, contextlib.chdir(folder):
                for file in files:
                    Path(file.name).symlink_to(file)
                if picture := made(name, page):
                    image = Image.open(picture).convert("RGB")
                    image.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
                    image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(
                        DOCS / "figures" / f"{name}.png", optimize=True
                    )


if __name__ == "__main__":
    main()
