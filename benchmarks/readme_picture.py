"""Draw docs/closed-loop.png by running the README's example."""

import io
import re
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]


def main():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    namespace = {}
    exec(example[1], namespace)
    figure, drawn = namespace["run"].plot()[0].figure, io.BytesIO()
    figure.set_size_inches(8, 4.2)
    figure.savefig(drawn, format="png", dpi=110)
    Image.open(drawn).convert("RGB").quantize(128).save(
        ROOT / "docs/closed-loop.png", optimize=True
    )


if __name__ == "__main__":
    main()
