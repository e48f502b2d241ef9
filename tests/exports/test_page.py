"""The exported page, as a new user tries it, in Chromium and Firefox: `make platforms`."""

import base64
import io
import os

import numpy as np
import pytest
import soundfile

from nkf_jax import Stream, cancel
from nkf_jax.data.example import demo_scene
from nkf_jax.dsp.signals import delayed
from nkf_jax.evaluation.benchmark.browser import open_page, wait_for
from nkf_jax.files.samples import resample
from tests.helpers import ratio

pytestmark = pytest.mark.platform

SCENE = demo_scene()
ALONE = slice(32000, 100000)
KEEP_MICROPHONE = """
const open = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
navigator.mediaDevices.getUserMedia = async (wanted) => (window.opened = await open(wanted));
"""


@pytest.fixture(scope="module")
def chromium(exported, tmp_path_factory):
    talker = tmp_path_factory.mktemp("page") / "talker.wav"
    soundfile.write(talker, SCENE.voice[112000:], 16000)
    with open_page(
        exported("wasm", "default"), f"--use-file-for-fake-audio-capture={talker}"
    ) as driver:
        yield driver


@pytest.fixture
def page(chromium):
    chromium.refresh()
    wait_for(chromium, "status", "Waiting")
    return chromium


@pytest.fixture
def pick(page, tmp_path):
    def choose(role, signal, name=None, rate=16000):
        path = tmp_path / (name or f"{role}.wav")
        soundfile.write(path, signal, rate, "FLOAT" if path.suffix == ".wav" else None)
        page.find_element("id", role).send_keys(str(path))

    return choose


def click(driver, name):
    driver.find_element("id", name).click()


def is_shown(driver, name):
    return driver.find_element("id", name).is_displayed()


def screenshot(driver, name):
    if folder := os.environ.get("NKF_JAX_SCREENSHOTS"):
        driver.save_screenshot(f"{folder}/{name}.png")


def result(driver, verdict="Done"):
    wait_for(driver, "status", verdict)
    encoded = driver.execute_async_script("""
        const reader = new FileReader();
        reader.onload = () => arguments[0](reader.result.split(",")[1]);
        const link = document.getElementById("download");
        fetch(link.href).then((r) => r.blob()).then((blob) => reader.readAsDataURL(blob));
    """)
    return soundfile.read(io.BytesIO(base64.b64decode(encoded)))


def try_the_example(driver, name):
    click(driver, "example")
    (stream := Stream()).process(SCENE.ref, SCENE.mic)
    told = wait_for(driver, "status", r"The echo came (\d+) ms after")[1]
    assert int(told) == pytest.approx(stream.status.delay_ms, abs=1)
    plain = result(driver)[0]
    assert ratio(plain - SCENE.near, cancel(SCENE.ref, SCENE.mic) - SCENE.near) < 3
    click(driver, "denoise")
    assert ratio(plain[ALONE], result(driver)[0][ALONE]) > 10
    screenshot(driver, name)


def test_the_example_with_and_without_denoising(page):
    try_the_example(page, "chromium")


def test_firefox_cleans_the_example(exported):
    with open_page(exported("wasm", "default"), browser="firefox") as driver:
        wait_for(driver, "status", "Waiting")
        try_the_example(driver, "firefox")


@pytest.mark.parametrize(("suffix", "rate"), [("wav", 48000), ("flac", 44100), ("mp3", 22050)])
def test_the_result_has_the_stated_rate_and_its_source_s_name(page, pick, suffix, rate):
    pick("ref", SCENE.ref, "<b>ref.wav")
    pick("mic", resample(SCENE.mic, 16000, rate), f"my.call.{suffix}", rate)
    out, out_rate = result(page)
    assert f"read at {out_rate} Hz" in page.find_element("tag name", "body").text
    assert len(out) == pytest.approx(len(SCENE.mic), abs=1500 * (suffix == "mp3") + 1)
    assert ratio(SCENE.echo, np.resize(out, len(SCENE.near)) - SCENE.near) > 8
    assert page.find_element("id", "ref-name").text == "<b>ref.wav"
    assert page.find_element("id", "download").get_attribute("download") == "my.call_cleaned.wav"


def test_swapped_files_are_noticed_and_can_be_put_right(page, pick):
    pick("ref", SCENE.mic)
    pick("mic", SCENE.ref)
    wait_for(page, "status", "0.12 s before the reference. Either the files are swapped")
    assert not is_shown(page, "results")
    screenshot(page, "swapped")
    click(page, "swap")
    assert ratio(SCENE.echo, result(page)[0] - SCENE.near) > 15
    click(page, "swap")
    wait_for(page, "status", "Either the files are swapped")
    click(page, "apart")
    wait_for(page, "status", "^Done.*12. ms before")


def test_a_call_that_starts_after_a_quiet_minute_is_aligned(page, pick):
    quiet = 1e-4 * np.random.default_rng(0).standard_normal(90 * 16000)
    pick("ref", np.r_[0 * quiet, SCENE.ref])
    pick("mic", echo := np.r_[quiet, quiet[:64000], SCENE.echo])
    assert ratio(echo, result(page)[0]) > 20


def test_silence_and_a_short_reference_are_named(page, pick):
    pick("ref", 0 * SCENE.ref)
    pick("mic", SCENE.mic)
    wait_for(page, "status", "^The reference is silent")
    pick("ref", SCENE.ref[:80000])
    wait_for(page, "status", "The reference ends at 5.1 s")
    pick("mic", 0 * SCENE.mic)
    wait_for(page, "status", "^The microphone's file is silent")


def test_only_one_player_sounds(page):
    click(page, "example")
    result(page)
    assert page.execute_async_script("""
        const players = [...document.querySelectorAll("audio")];
        for (const player of players) await player.play();
        setTimeout(() => arguments[0](players.map((player) => player.paused)), 200);
    """) == [True, True, False]


def test_live_mode_follows_a_switch_that_moves_while_it_starts(page):
    page.execute_script("""
        window.fetched = [];
        window.fetch = ((f) => (x) => (fetched.push(x), f(x)))(fetch);
        document.getElementById("live").click();
        document.getElementById("denoise").click();
    """)
    waiting = "const t = setInterval(() => fetched.includes('other.wasm') && arguments[0](), 50)"
    page.execute_async_script(waiting)
    wait_for(page, "live-status", "Microphone")
    assert [x for x in page.execute_script("return fetched") if "wasm" in x][-1] == "other.wasm"


@pytest.mark.parametrize("seconds", [-4, 1.5, 5])
def test_files_that_start_apart_are_aligned(page, pick, seconds):
    echo = delayed(np.pad(SCENE.echo, (0, 80000)), round(16000 * seconds))
    pick("ref", SCENE.ref)
    pick("mic", echo)
    verdict = "check that the files are not swapped" if seconds < 0 else "Done"
    assert ratio(echo, result(page, verdict)[0]) > 20


def test_unrelated_and_identical_files_are_not_called_done(page, pick):
    pick("ref", SCENE.ref)
    pick("mic", SCENE.near)
    wait_for(page, "status", "^No echo was found")
    assert is_shown(page, "swap")
    pick("mic", 0.5 * SCENE.ref)
    wait_for(page, "status", "the same sound")


def test_an_old_result_goes_and_the_same_file_can_be_picked_again(page, pick):
    pick("ref", SCENE.ref)
    pick("mic", SCENE.mic[:48000])
    assert len(result(page)[0]) == 48000
    pick("mic", SCENE.mic[:32000])
    assert len(result(page)[0]) == 32000
    page.execute_script("""
        const dataTransfer = new DataTransfer();
        for (const name of ["a_mic.wav", "b.wav"]) dataTransfer.items.add(new File(["text"], name));
        dispatchEvent(new DragEvent("drop", { dataTransfer }));
    """)
    wait_for(page, "status", "Error: b.wav: this browser cannot read it")
    assert page.find_element("id", "mic-name").text == "a_mic.wav"
    assert is_shown(page, "guess")
    assert not is_shown(page, "results")
    assert page.find_element("id", "download").get_attribute("href") is None


def test_ten_minutes_can_be_cancelled(page, pick):
    pick("ref", np.tile(SCENE.ref, 40))
    pick("mic", np.tile(SCENE.mic, 40))
    wait_for(page, "status", "Cleaning|started apart")
    click(page, "cancel" if is_shown(page, "cancel") else "apart")
    if wait_for(page, "status", "Cancelled|Cleaning")[0] == "Cleaning":
        click(page, "cancel")
    page.execute_async_script("setTimeout(arguments[0], 1000)")
    assert page.find_element("id", "status").text == "Cancelled."


def test_live_mode_keeps_a_talker_and_enter_stops_it(page):
    page.find_element("id", "live").send_keys("\n")
    page.execute_async_script("setTimeout(arguments[0], 4000)")
    heard, kept = map(
        int, wait_for(page, "live-status", r"(-[1-3]\d) dB, cleaned (-\d+) dB").groups()
    )
    assert abs(kept - heard) <= 4
    screenshot(page, "live")
    page.switch_to.active_element.send_keys("\n")
    wait_for(page, "live", "Start")


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        (
            "navigator.mediaDevices.getUserMedia = () => "
            "Promise.reject(new DOMException('Permission denied', 'NotAllowedError'))",
            "",
            "refused. Allow it",
        ),
        (KEEP_MICROPHONE, "opened.getTracks()[0].dispatchEvent(new Event('ended'))", "was lost"),
        (KEEP_MICROPHONE, "opened.getTracks()[0].enabled = false", "only silence"),
        (
            "window.fetch = ((f) => (x) => f(x.replace('nkf.wasm', 'nkf.js')))(fetch)",
            "",
            "stopped working",
        ),
    ],
    ids=["refused", "lost", "muted", "failed worklet"],
)
def test_live_mode_says_what_went_wrong(page, before, after, message):
    page.execute_script(before)
    click(page, "live")
    if after:
        wait_for(page, "live-status", "Microphone")
        page.execute_script(after)
    wait_for(page, "live-status", message)


@pytest.mark.parametrize("rate", [16000, 44100])
def test_the_worklet_removes_an_echo_and_keeps_a_tone_at_any_rate(page, rate):
    # The fake microphone cannot hear the page, so this echo is made inside the audio graph.
    script = """
        const [rate, done] = arguments;
        const context = new OfflineAudioContext(1, 6 * rate, rate);
        const buffer = context.createBuffer(2, 3 * rate, rate);
        const x = buffer.getChannelData(1); // the left is silent
        x.forEach((_, i) => (x[i] = (Math.random() - 0.5) * Math.sin((18 * i) / rate) ** 2));
        const wasm = await (await fetch("nkf.wasm")).arrayBuffer();
        await context.audioWorklet.addModule("worklet.js");
        const options = { numberOfInputs: 2, outputChannelCount: [1], processorOptions: { wasm } };
        const canceller = new AudioWorkletNode(context, "nkf", options);
        const player = new AudioBufferSourceNode(context, { buffer });
        player.connect(new DelayNode(context, { delayTime: 0.15 })).connect(canceller, 0, 0);
        player.connect(canceller, 0, 1);
        const tone = new OscillatorNode(context, { frequency: 1000 });
        tone.connect(new GainNode(context, { gain: 0.1 })).connect(canceller, 0, 0);
        canceller.connect(context.destination);
        player.start();
        tone.start(4.5);
        done([...(await context.startRendering()).getChannelData(0)]);
    """
    out = np.array(page.execute_async_script(script, rate))
    assert 0 < out[: 4 * rate].std() < 0.005
    spectrum = abs(np.fft.rfft(out[5 * rate :])) * 2 / rate
    assert spectrum[1000] == pytest.approx(0.1, rel=0.02)
    assert ratio(spectrum[1000], np.delete(spectrum, 1000)) > 40
