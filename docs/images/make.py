"""Makes the manual's pictures from fresh runs: python docs/images/make.py"""

import io
import re
import tempfile
from pathlib import Path

from PIL import Image

import abcdist

HERE = Path(__file__).parent
HEIGHT = 420  # pixels


def rendered(figure):
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=HEIGHT / figure.get_figheight())
    return Image.open(picture)


problem = abcdist.Problem.from_file(HERE.parents[1] / "examples/lotka_volterra/problem.toml")
result = abcdist.run(problem)
figures = [abcdist.plots.bands(result), abcdist.plots.corner(result)]
for figure, width in zip(figures, (6.4, 3.3), strict=True):
    figure.set_size_inches(width, 3)
left, right = map(rendered, figures)
whole = Image.new("RGB", (left.width + right.width, HEIGHT), "white")
whole.paste(left)
whole.paste(right, (left.width, 0))
whole.quantize(128, Image.Quantize.MAXCOVERAGE).save(HERE / "lotka_volterra.png", optimize=True)

with tempfile.TemporaryDirectory() as folder:
    page = (HERE.parent / "tutorial-doses.md").read_text()
    for name, text in re.findall(r"as `([^`]+)`:\n\n```\w+\n(.*?)```", page, re.DOTALL):
        Path(folder, name).write_text(text)
    result = abcdist.run(abcdist.Problem.from_file(Path(folder, "wells.toml")))
picture = rendered(abcdist.plots.bands(result)).convert("RGB")
picture.quantize(128, Image.Quantize.MAXCOVERAGE).save(HERE / "doses.png", optimize=True)
