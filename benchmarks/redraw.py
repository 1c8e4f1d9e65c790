"""How long the tuning notebook takes to redraw, from the key press to the new picture.

Run `python -m benchmarks.redraw`. It needs Chromium on PATH.
"""

import statistics

from tests.support import browser

TARGET = 0.5  # seconds


def main() -> None:
    if browser.CHROMIUM is None:
        raise SystemExit("This benchmark needs Chromium on PATH.")
    with browser.tuning_notebook() as page:
        seconds = {horizon: browser.move_slider(page, horizon) for horizon in range(4, 31)}
    worst = max(seconds, key=seconds.__getitem__)
    print(
        f"Power network, N = 4 to 30: median {statistics.median(seconds.values()):.2f} s, "
        f"worst {seconds[worst]:.2f} s at N = {worst}; the target is {TARGET} s"
    )


if __name__ == "__main__":
    main()
