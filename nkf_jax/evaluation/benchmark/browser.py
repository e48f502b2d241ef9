"""Drives the exported web page in headless Chromium, served on the loopback interface."""

import contextlib
import functools
import http.server
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nkf_jax.backends.export import export
from nkf_jax.data.example import demo_scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import InputError, import_extra
from nkf_jax.evaluation.benchmark.timing import Table
from nkf_jax.files.audio_out import write_whole

_FLAGS = (
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--window-size=1200,1150",
    "--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream",
)  # fmt: skip


class _Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: Any) -> None:
        pass


@contextlib.contextmanager
def open_page(folder: Path, *flags: str) -> Iterator[Any]:
    """Yields Selenium's driver."""
    webdriver = import_extra("selenium.webdriver", "browser")
    browser, driver_path = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and driver_path):
        raise InputError("the browser part needs chromium and chromedriver on the PATH")
    handler = functools.partial(_Quiet, directory=folder)
    with (
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server,
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile,
    ):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        options = webdriver.ChromeOptions()
        options.binary_location = browser
        # Chromium refuses to start its sandbox as root, as in a container.
        as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        for flag in (*_FLAGS, *as_root, f"--user-data-dir={profile}", *flags):
            options.add_argument(flag)
        try:
            with webdriver.Chrome(options, webdriver.ChromeService(driver_path)) as driver:
                driver.get(f"http://127.0.0.1:{server.server_port}/")
                yield driver
        finally:
            server.shutdown()


def wait_for(driver: Any, element: str, pattern: str) -> re.Match[str]:
    waiting = import_extra("selenium.webdriver.support.wait", "browser").WebDriverWait(driver, 120)
    return waiting.until(lambda _: re.search(pattern, driver.find_element("id", element).text))


def clean_in_page(driver: Any, ref: Path, mic: Path) -> float:
    """Returns the real-time factor that the page reports."""
    driver.refresh()
    wait_for(driver, "status", "Waiting")
    for role, path in (("ref", ref), ("mic", mic)):
        driver.find_element("id", role).send_keys(str(path.resolve()))
    result = wait_for(driver, "status", r"Error.*|factor of (\d+\.\d+)")
    if result[1] is None:
        raise InputError(f"the page says: {result[0]}")
    return float(result[1])


def browser_table(models: Sequence[str], seconds: float, rounds: int, folder: Path) -> Table:
    scene, rows = demo_scene(seconds), [["Chromium", "Real-time factor", "nkf.wasm (kB)"]]
    for name, signal in (("ref", scene.ref), ("mic", scene.mic)):
        write_whole(folder / f"{name}.wav", signal, SCENE_RATE, "FLOAT")
    for model in models:
        export(model, "wasm", folder / "page", SCENE_RATE, 1, True)
        with open_page(folder / "page") as driver:
            factors = [
                clean_in_page(driver, folder / "ref.wav", folder / "mic.wav") for _ in range(rounds)
            ]
        size = (folder / "page" / "nkf.wasm").stat().st_size
        rows.append([model, f"{np.median(factors):.3f}", f"{size / 1e3:.0f}"])
    return rows
