"""Draw the README's picture, docs/closed-loop.png.

Run `python -m benchmarks.readme_picture`.
"""

import io
from pathlib import Path

from PIL import Image

import dmpc

PICTURE = Path(__file__).parents[1] / "docs" / "closed-loop.png"


def main() -> None:
    net = dmpc.Network(dt=0.5)
    for name in ("left", "middle", "right"):
        net.add(name, A=[[1, 0.5], [0, 1]], B=[0.125, 0.5], Q=[10, 1], R=0.1, u_min=-1, u_max=1)
        net.update(name, x_min=[None, -1.5], x_max=[None, 1.5])
    net.couple(source="left", target="middle", A=[[0, 0], [0.05, 0]])
    net.couple(source="middle", target="right", A=[[0, 0], [0.05, 0]])
    net.constrain("supply", u=dict.fromkeys(net.names, 1), lower=-1.5, upper=1.5)

    axes = dmpc.simulate(dmpc.MPC(net, horizon=20), [6, 0, 3, 0, -4, 0], steps=14).plot()
    for ax, label in zip(axes, ("position", "speed", "force"), strict=True):
        ax.set_ylabel(label)
    axes[0].figure.set_size_inches(8, 4.2)
    drawn = io.BytesIO()
    axes[0].figure.savefig(drawn, format="png", dpi=110)
    Image.open(drawn).convert("RGB").quantize(128).save(PICTURE, optimize=True)
    print(f"{PICTURE.name}: {PICTURE.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
