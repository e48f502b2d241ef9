"""The denoiser and its peers, all live: on speech in noise, on clean speech, and on real pairs.

    python -m experiments.evaluate --config configs/noisy.py --config.gtcrn=gtcrn_simple.onnx \
        --config.noisy.pairs=VOICEBANK --config.noisy.sounds=SOUNDS \
        --config.noisy.speech=data/LibriSpeech/test-clean \
        --config.noisy.clean='("clean=data/LibriSpeech/test-clean","voices=VOICES")' \
        --config.recordings='("real=PAIRS",)' --config.known_talkers=data/LibriSpeech/test-clean

Any of those flags may be left out. docs/evaluation.md has the results.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import real


def get_config() -> ConfigDict:
    config = real.get_config()
    config.noisy = {
        "pairs": "",
        "sounds": "",
        "speech": "",
        "snr_db": 8.0,
        "scenes": 40,
        "clean": (),
    }
    config.gtcrn = ""
    config.rows = (
        "default=live:default",
        "default, denoised=live:denoise:default",
        "realtime=live:realtime",
        "realtime, denoised=live:denoise:realtime",
        "default, then RNNoise=live:default then rnnoise",
        "WebRTC AEC3 and NS=peer:webrtc",
    )
    return config
