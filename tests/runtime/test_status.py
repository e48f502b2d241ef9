"""What a stream says of itself, and its state as something to copy and store."""

import copy
import json
import pickle
import shutil

import numpy as np
import pytest
import scipy.stats
import soundfile

from nkf_jax import Stream
from nkf_jax.backends import choice
from nkf_jax.cli import main
from nkf_jax.data.corpus import Corpus
from nkf_jax.evaluation.recordings import folder_sets
from nkf_jax.weights.find import find_model
from tests.helpers import DATA, hiss, in_room, needs_data, run, scene

REF, _, NEAR, *_ = scene(12)
TIME = np.arange(len(REF)) / 16000
MIC = in_room(REF, 200) * (TIME < 8) + NEAR * (TIME > 4) * (TIME < 6) + hiss(len(REF))


@pytest.mark.parametrize("channels", [1, 2])
def test_the_status_follows_a_call(channels):
    stream, mic, seen = Stream(), np.stack([MIC] * channels, 1).squeeze(), []
    assert stream.status == (False, 0, 0, 0, 0, 0)
    for start in range(0, len(REF), 320):
        stream.process(REF[start : start + 320], mic[start : start + 320])
        seen.append(stream.status)
    found, delay, _, removed, voice, _ = np.array(seen).T
    assert found[50:400].all()
    assert not found[550:].any()
    assert delay[399] == pytest.approx(200, abs=1)
    assert removed[100:200].min() > 30 > 10 > removed[250:300].max()
    talks = NEAR.reshape(-1, 320).std(axis=1) > 0.3 * NEAR.std()
    assert voice[50:200].max() < 0.2 < 0.7 < voice[215:300][talks[213:298]].mean()


@needs_data
@pytest.mark.parametrize("model", ["default", "realtime"])
def test_the_voice_probability_tells_a_talker_from_the_echo_of_real_devices(model):
    talkers = Corpus.scan(str(DATA / "LibriSpeech/test-clean"))
    talking, absent = [], []
    for case in folder_sets("real", [DATA / "devices"], False, talkers)[-1].cases:
        clip, stream = case.load(), Stream(model=model)
        audible = 0.3 * clip.voice[clip.spoken].std()
        for at in range(0, len(clip.mic), 320):
            stream.process(clip.mono_ref[at : at + 320], clip.mic[at : at + 320])
            level = clip.voice[at : at + 320].std()
            if level == 0 or level > audible:
                (talking if level else absent).append(stream.status.voice_probability)
    area = scipy.stats.mannwhitneyu(talking, absent).statistic / len(talking) / len(absent)
    assert area >= 0.95


def test_a_fixed_delay_is_reported_with_whether_it_removes_echo():
    stream = Stream(delay=195)
    stream.process(REF[:32000], MIC[:32000])
    assert stream.status[:2] == (True, 195)


@pytest.mark.parametrize(
    "options", [{}, {"delay": 195}, {"model": "tfdkf", "delay": 195, "backend": "jax"}], ids=str
)
def test_a_copied_or_pickled_stream_goes_on_as_the_original_does(options):
    stream = Stream(**options)
    stream.play(REF[::2], sample_rate=8000)
    stream.capture(MIC[:30001])
    others = copy.copy(stream), copy.deepcopy(stream), pickle.loads(pickle.dumps(stream))
    assert {other.status for other in others} == {stream.status}
    expected = stream.capture(MIC[30001:50000])
    for other in others:
        np.testing.assert_array_equal(other.capture(MIC[30001:50000]), expected)


def test_a_state_of_another_model_or_version_is_refused(tmp_path, monkeypatch):
    path = shutil.copy(find_model("paper").name, tmp_path / "w.npz")
    stored = pickle.dumps(Stream(model=path, delay=0))
    shutil.copy(find_model("default").name, path)
    with pytest.raises(ValueError, match="another model"):
        pickle.loads(stored)
    monkeypatch.setattr(choice, "package_digest", lambda: "later")
    monkeypatch.setattr(choice, "_program", choice._program.__wrapped__)
    with pytest.raises(ValueError, match="another version"):
        pickle.loads(stored)


def test_the_commands_say_what_they_found(tmp_path, monkeypatch):
    pcm = np.rint(np.stack([REF, MIC], 1) * 32768).astype("<i2").tobytes()
    log = run("-m", "nkf_jax", "stream", stdin=pcm)[1]
    assert log.index("echo found at 200 ms") < log.index("echo lost")

    monkeypatch.chdir(tmp_path)
    for name, signal in {
        "ref": REF,
        "mic": MIC,
        "mix": REF * (TIME > 5) + NEAR,
        "own": NEAR,
    }.items():
        soundfile.write(f"{name}.wav", signal, 16000)

    def report(ref, mic):
        assert (
            main(
                [
                    "cancel",
                    f"-x{ref}.wav",
                    f"-y{mic}.wav",
                    "-oout.wav",
                    "--force",
                    "--report=r.json",
                ]
            )
            == 0
        )
        found = json.loads((tmp_path / "r.json").read_text())
        return found["echo_found"], found["delays_ms"], found["microphone_in_reference"]

    assert report("ref", "mic") == (True, [200.0], False)
    assert report("mix", "own") == (False, [], True)
