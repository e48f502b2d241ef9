"""The first learned Kalman filter, with the recipe of the shipped `default-1` weights.

    python -m experiments.train --config configs/default_1.py \
        --config.data.speech=data/LibriSpeech/train-clean-100 \
        --config.data.device.measured_rooms=ROOMS \
        --config.data.device.noise=NOISE --config.data.device.music=MUSIC

About an hour on one core, to a validation ERLE of about 18 dB. The last three folders are
optional; docs/model-card.md says what the shipped weights used.
"""

from ml_collections import ConfigDict

from configs import paper


def get_config() -> ConfigDict:
    config = paper.get_config()
    config.backend = "auto"
    config.steps = 16000
    config.checkpoint_every = 200
    config.model = {
        "filter": "learned_kalman",
        "window": 1024,
        "hop": 256,
        "taps": 5,
        "tail_taps": 4,
        "width": 16,
        "hidden": 20,
        "head": 8,
        "bands": 8,
        "band_hidden": 32,
    }
    config.data.linear.update(double_talk=0.85, near_share=(0.9, 1.0), path_change=0.3)
    config.data.device = {
        "share": 0.7,
        "music": "",
        "noise": "",
        "measured_rooms": "",
        "rooms": ("decaying",),
        "room_samples": 8000,
        "max_delay_ms": 30.0,
        "ref_db": (-30.0, 6.0),
        "ser_db": (-12.0, 18.0),
        "noise_db": (-50.0, -3.0),
        "far_noise_db": (-50.0, -10.0),
        "chance": {
            # Talkers and rooms
            "speed": 0.3,
            "synthetic_voice": 0.04,
            "recorded_music": 0.5,
            "recorded_noise": 0.4,
            "noise_colour": 0.4,
            "close_source": 0.6,
            "hidden_source": 0.3,
            # Far end
            "far_music": 0.08,
            "far_pauses": 0.5,
            "far_volume_step": 0.05,
            "no_far_talker": 0.04,
            "far_noise": 0.6,
            "far_denoising": 0.15,
            "band_limit": 0.15,
            "long_silence": 0.1,
            # Playback and echo path
            "limiter": 0.3,
            "saturation": 0.45,
            "rattle": 0.12,
            "loudspeaker_colour": 0.8,
            "volume_step": 0.08,
            "wandering_gain": 0.2,
            "drift": 0.3,
            "slip": 0.08,
            "leftover_delay": 0.8,
            "missed_delay": 0.08,
            "movement": 0.35,
            "carried": 0.3,
            "patchy_suppression": 0.08,
            "path_change": 0.08,
            "no_echo": 0.08,
            # Near end
            "near_talker": 0.7,
            "near_music": 0.07,
            "linear_near_music": 0.35,
            "near_colour": 0.4,
            "near_pauses": 0.7,
            "near_reverberation": 0.5,
            "noise": 0.85,
            "rumble": 0.12,
            # Microphone
            "clipping": 0.13,
            "spectral_gate": 0.22,
            "gain_control": 0.2,
            "gate": 0.08,
            "mute": 0.03,
        },
    }
    config.noise_start.share = 0.0
    config.curriculum = {
        "start": (0, 1800, 10500, 15400),
        "seconds": (2.0, 4.5, 4.5, 8.0),
        "scenes": (12, 12, 12, 8),
        "bins": (32, 32, 32, 64),
        "loss_power": (0.3, 0.3, 0.3, 0.3),
        "headset_share": (0.0, 0.04, 0.15, 0.15),
    }
    config.loss.update(
        floor=1e-6,
        compression=0.3,
        echo_weight=3.5,
        filtered_weight=0.1,
        suppressed_weight=0.3,
        headset_weight=5.0,
    )
    config.optimizer.update(
        learning_rate=1e-2, decay_steps=16000, clip_norm=0.3, state_gradient_limit=0.0
    )
    config.validation.update(every=5000, scenes=32, seconds=6.0)
    return config
