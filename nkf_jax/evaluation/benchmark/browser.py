"""Drives the exported web page in a headless browser, served on the loopback interface."""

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

from nkf_jax.data.example import timed_scene
from nkf_jax.data.sources import SCENE_RATE
from nkf_jax.errors import InputError, import_extra
from nkf_jax.evaluation.benchmark.timing import Table
from nkf_jax.exports.formats import Wanted, export
from nkf_jax.files.audio_out import write_whole

_FLAGS = (
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--window-size=1200,1150",
    "--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream",
)  # fmt: skip

_PREFERENCES = {
    "media.navigator.streams.fake": True, "media.navigator.permission.disabled": True,
    "datareporting.healthreport.uploadEnabled": False, "toolkit.telemetry.enabled": False,
    "network.captive-portal-service.enabled": False, "network.connectivity-service.enabled": False,
    "media.gmp-manager.updateEnabled": False, "network.dns.disabled": True,
}  # fmt: skip


class _Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: Any) -> None:
        pass


def _programs(*names: str) -> list[str]:
    if len(paths := [path for name in names if (path := shutil.which(name))]) < len(names):
        raise InputError(f"the browser part needs {' and '.join(names)} on the PATH")
    return paths


def _chromium(webdriver: Any, profile: str, flags: Sequence[str]) -> Any:
    options = webdriver.ChromeOptions()
    options.binary_location, driver = _programs("chromium", "chromedriver")
    # Chromium refuses to start its sandbox as root, as in a container.
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in (*_FLAGS, *as_root, f"--user-data-dir={profile}", *flags):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def _firefox(webdriver: Any, profile: str, flags: Sequence[str]) -> Any:
    options = webdriver.FirefoxOptions()
    options.binary_location, driver = _programs("firefox-esr", "geckodriver")
    for flag in ("-headless", "--width=1200", "--height=1300", "-profile", profile, *flags):
        options.add_argument(flag)
    for name, value in _PREFERENCES.items():
        options.set_preference(name, value)
    env = os.environ | {"HOME": profile}
    return webdriver.Firefox(options, webdriver.FirefoxService(driver, env=env))


@contextlib.contextmanager
def open_page(folder: Path, *flags: str, browser: str = "chromium") -> Iterator[Any]:
    """Yields Selenium's driver."""
    webdriver = import_extra("selenium.webdriver")
    start = {"chromium": _chromium, "firefox": _firefox}[browser]
    handler = functools.partial(_Quiet, directory=folder)
    with (
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server,
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile,
    ):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            with start(webdriver, profile, flags) as driver:
                driver.get(f"http://127.0.0.1:{server.server_port}/")
                yield driver
        finally:
            server.shutdown()


def wait_for(driver: Any, element: str, pattern: str) -> re.Match[str]:
    waiting = import_extra("selenium.webdriver.support.wait").WebDriverWait(driver, 120, 0.1)
    return waiting.until(lambda _: re.search(pattern, driver.find_element("id", element).text))


def clean_in_page(driver: Any, ref: Path, mic: Path) -> float:
    """Returns the real-time factor that the page reports."""
    driver.refresh()
    wait_for(driver, "status", "Waiting")
    for role, path in (("ref", ref), ("mic", mic)):
        driver.find_element("id", role).send_keys(str(path.resolve()))
    if (said := wait_for(driver, "status", r"^Done|^(Error|No echo|The|Cleaned).*")[0]) != "Done":
        raise InputError(f"the page says: {said}")
    return float(driver.find_element("id", "results").get_attribute("data-factor"))


def browser_table(models: Sequence[str], seconds: float, rounds: int, folder: Path) -> Table:
    scene, rows = timed_scene(seconds), [["Chromium", "Real-time factor", "nkf.wasm (kB)"]]
    for name, signal in (("ref", scene.ref), ("mic", scene.mic)):
        write_whole(folder / f"{name}.wav", signal, SCENE_RATE, "FLOAT")
    for model in models:
        export("wasm", folder / "page", Wanted([model]))
        with open_page(folder / "page") as driver:
            factors = [
                clean_in_page(driver, folder / "ref.wav", folder / "mic.wav") for _ in range(rounds)
            ]
        size = (folder / "page" / "nkf.wasm").stat().st_size
        rows.append([model, f"{np.median(factors):.3f}", f"{size / 1e3:.0f}"])
    return rows
