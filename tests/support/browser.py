"""The tuning notebook in a real JupyterLab on loopback, open in headless Chromium."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "2-tune-horizon.ipynb"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
TIMEOUT = 180  # seconds; the first controller may have to compile

_QUIET_BROWSER = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_QUIET_LAB = [
    "--no-browser",
    "--allow-root",
    "--ServerApp.ip=127.0.0.1",
    "--ServerApp.port=0",
    "--LabApp.expose_app_in_browser=True",
    "--LabApp.extension_manager=readonly",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
]


@contextmanager
def _server(folder):
    """The address of the notebook, on a server that keeps all its files in `folder`."""
    shutil.copy(NOTEBOOK, folder)
    token = secrets.token_hex(16)
    places = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    environment = os.environ | {name: str(folder / name) for name in places}
    environment.pop("MPLBACKEND", None)
    log = folder / "log"
    with log.open("w") as output:
        server = subprocess.Popen(
            [sys.executable, "-m", "jupyterlab", *_QUIET_LAB],
            cwd=folder,
            env=environment | {"JUPYTER_TOKEN": token},
            stdout=output,
            stderr=output,
        )
    try:
        deadline = time.monotonic() + TIMEOUT
        while "is running at" not in log.read_text():
            if server.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"JupyterLab did not start:\n{log.read_text()}")
            time.sleep(0.2)
        info = json.loads(
            (folder / "JUPYTER_RUNTIME_DIR" / f"jpserver-{server.pid}.json").read_text()
        )
        yield f"http://127.0.0.1:{info['port']}/lab/tree/{NOTEBOOK.name}?token={token}"
    finally:
        server.terminate()
        try:
            server.wait(20)
        except subprocess.TimeoutExpired:
            server.kill()
            server.wait()


@contextmanager
def tuning_notebook():
    """A Playwright page that shows the notebook, after all its cells have run."""
    from playwright.sync_api import sync_playwright

    with (
        tempfile.TemporaryDirectory() as folder,
        _server(Path(folder)) as address,
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=CHROMIUM, args=_QUIET_BROWSER) as browser,
    ):
        # The window is tall because JupyterLab renders only the cells that are in view.
        page = browser.new_page(viewport={"width": 1200, "height": 1600})
        page.set_default_timeout(1000 * TIMEOUT)
        page.goto(address)
        session = "window.jupyterapp?.shell.currentWidget?.sessionContext"
        page.wait_for_function(f"{session}?.kernelDisplayStatus === 'idle'")
        page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
        page.evaluate("jupyterapp.shell.currentWidget.content.scrollToItem(3, 'center')")
        page.locator(".widget-interact img").wait_for()
        yield page


def picture(page):
    """The plot under the slider, as its data address."""
    return page.locator(".widget-interact img").get_attribute("src")


def move_slider(page, horizon):
    """Press an arrow key on the slider, and wait for the result for `horizon`, a step away."""
    handle = page.locator(".widget-interact .noUi-handle")
    now = float(handle.get_attribute("aria-valuenow"))
    handle.focus()
    started = time.perf_counter()
    page.keyboard.press("ArrowRight" if horizon > now else "ArrowLeft")
    page.wait_for_function(
        """horizon => {
            const widget = document.querySelector('.widget-interact');
            return widget.textContent.includes(`N = ${horizon}:`)
                && widget.querySelector('img')?.complete;
        }""",
        arg=horizon,
    )
    return time.perf_counter() - started
