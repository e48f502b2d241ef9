"""Our models and their peers, all live on the same real pairs: quality, latency and cost.

    python -m experiments.evaluate --config configs/live.py \
        --config.recordings='("real=PAIRS","real=MORE_PAIRS")' \
        --config.known_talkers=data/LibriSpeech/test-clean --config.dtln=DTLN

About 20 minutes for 77 pairs. docs/evaluation.md has the results, and says where DTLN-aec's weights
and the recogniser come from.
"""

from ml_collections import ConfigDict

from nkf_jax.training.recipes import real


def get_config() -> ConfigDict:
    config = real.get_config()
    config.side_by_side = True
    config.rows = (
        "Microphone=mic",
        *(f"{name}=live:{name}" for name in ("default", "realtime", "paper")),
        "WebRTC AEC3=peer:aec3",
        "Speex=peer:speex",
    )
    return config
