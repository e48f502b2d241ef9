"""The second learned Kalman filter, with the recipe of the shipped `default` weights.

    python -m experiments.train --config configs/default.py \
        --config.data.speech=data/LibriSpeech/train-clean-100 --config.data.voices=VOICES \
        --config.data.device.measured_rooms=ROOMS \
        --config.data.device.noise=NOISE --config.data.device.music=MUSIC

About two hours on one core, to a validation ERLE of about 20 dB. The last four folders are
optional; docs/model-card.md says what the shipped weights used.
"""

from ml_collections import ConfigDict

from configs import default_1


def get_config() -> ConfigDict:
    config = default_1.get_config()
    config.steps = 12000
    config.checkpoint_every = 500
    config.model = {
        "filter": "live_kalman",
        "window": 1024,
        "hop": 256,
        "taps": 5,
        "tail_taps": 4,
        "tail_spacing": 2,
        "width": 16,
        "hidden": 16,
        "head": 12,
        "bands": 24,
        "band_hidden": 32,
        "spectrum_hidden": 64,
    }
    config.after_training = {"masking_threshold": 0.6, "lenience": 0.1}
    config.data.update(voices="", voices_share=0.3, low_bin_bias=1.7, reuse=10, pool=24)
    config.data.live = {
        "share": 0.65,
        "first_verdict": 0.8,
        "late_verdict": 0.15,
        "jump": 0.25,
        "wrong_delay": 0.06,
    }
    config.data.stereo = {"start": 3000, "every": 8}
    config.data.device.update(share=0.75, noise_db=(-55.0, -3.0))
    config.data.device.chance.update(
        flawless=0.18,
        far_tones=0.05,
        replies=0.12,
        treble_only=0.02,
        returned_voice=0.05,
        ducking=0.07,
        patchy_suppression=0.1,
        faint_talker=0.2,
        far_music=0.11,
        mute=0.04,
        late_microphone=0.07,
        dither=0.4,
    )
    # Short scenes teach convergence, but a call is mostly what follows it. Users' overrides
    # count on four stages.
    config.curriculum = {
        "start": (0, 1500, 7000, 11000),
        "seconds": (4.0, 8.0, 8.0, 12.0),
        "scenes": (12, 12, 12, 12),
        "bins": (32, 48, 48, 48),
        "loss_power": (0.3, 0.3, 0.3, 0.3),
        "headset_share": (0.02, 0.07, 0.07, 0.1),
    }
    config.loss.update(echo_weight=2.8, lone_echo_weight=7.0)
    # With less decay, the weights wander until the recurrences saturate.
    config.optimizer.update(
        learning_rate=5e-3, decay_steps=12000, weight_decay=0.07, clip_norm=0.1, updates_per_step=4
    )
    config.optimizer.average_steps = 100
    config.validation.update(every=500, scenes=64, seconds=8.0, headset=False)
    return config
