"""What the training recipes share: the kinds of scene. It names no model.

docs/training.md explains every key. Shipped weights were trained with these values, so a recipe
that wants others overrides them.
"""

from typing import Any

from ml_collections import ConfigDict

from nkf_jax.training.schema import completed


def training(**sections: Any) -> ConfigDict:
    """A whole config, given its `model`, `data`, `curriculum`, `loss`, `optimizer` and so on."""
    return completed(sections)


def linear_scenes(**changes: Any) -> dict[str, Any]:
    """`data`, for a plain linear echo. `changes` go into `data.linear`."""
    linear = {
        "rooms": ("decaying", "image"),
        "room_samples": 1024,
        "unit_norm_rooms": False,
        "level_db": (-5.0, 4.0),
        "echo_db": (-3.0, 3.0),
        "ser_db": (-10.0, 10.0),
        "double_talk": 0.85,
        "near_share": (0.7, 1.0),
        "path_change": 0.2,
        "change_position": (0.3, 0.7),
    }
    return {
        "speech": "",
        "validation_share": 0.1,
        "recorded": {"folder": "", "share": 0.5},
        "workers": 0,
        "cache_megabytes": 2000,
        "reuse": 16,
        "pool": 16,
        "low_bin_bias": 2.0,
        "linear": linear | changes,
    }


def device_scenes() -> dict[str, Any]:
    """`data`, for simulated devices with a fixed delay."""
    device = {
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
    return linear_scenes(near_share=(0.9, 1.0), path_change=0.3) | {"device": device}


def live_scenes() -> dict[str, Any]:
    """`data`, for simulated devices in live calls: with an aligner that errs, and in stereo."""
    data = device_scenes()
    data["device"].update(share=0.75, noise_db=(-55.0, -3.0))
    data["device"]["chance"].update(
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
    live = {
        "share": 0.65,
        "first_verdict": 0.8,
        "late_verdict": 0.15,
        "jump": 0.25,
        "wrong_delay": 0.06,
    }
    return data | {"voices": "", "voices_share": 0.3, "reuse": 10, "pool": 24, "live": live}


def call_scenes() -> dict[str, Any]:
    """`data`, for live calls with muted, doubled and overdriven loudspeakers, short and quiet
    interruptions, music, and noises at the near end."""
    data = live_scenes()
    data["device"].update(share=0.72, sounds="")
    data["device"]["chance"].update(
        quiet_interruption=0.14,
        bass_music=0.07,
        headphones_go_in=0.07,
        short_words=0.2,
        bass_saturation=0.04,
        linear_near_music=0.5,
        loudspeaker_muted=0.02,
        second_loudspeaker=0.05,
        near_sounds=0.08,
        opening_clicks=0.15,
        recorded_music=0.6,
        no_echo=0.1,
        near_talker=0.78,
        movement=0.42,
        mute=0.06,
    )
    data["linear"]["path_change"] = 0.4
    return data | {"voices_share": 0.2, "reuse": 7}


def noisy_scenes(echo_share: float, **chance: float) -> dict[str, Any]:
    """`data.noisy`: a voice in noise, and in that share of the scenes an echo too."""
    kinds = {
        "steady": 1.0,
        "ambience": 1.6,
        "sounds": 7.0,
        "babble": 1.2,
        "fan": 0.6,
        "hum": 0.3,
        "traffic": 0.9,
        "clicks": 0.7,
        "handling": 0.7,
    }
    usual = {
        "only_echo": 0.2,
        "only_noise": 0.02,
        "quiet_room": 0.25,
        "speed": 0.4,
        "voice_colour": 0.1,
        "voice_pauses": 0.35,
        "voice_level_step": 0.1,
        "distant_voice": 0.25,
        "distant_noise": 0.25,
        "noise_pauses": 0.1,
        "close_source": 0.7,
        "narrow_band": 0.1,
        "gain_control": 0.06,
        "gate": 0.03,
        "late_microphone": 0.05,
        "high_voice": 0.1,
        "soft_answer": 0.1,
        "clean_hum": 0.06,
    }
    return {
        "echo_share": echo_share,
        "least_range_db": 38.0,
        "snr_db": (-1.0, 23.0),
        "quiet_snr_db": (23.0, 55.0),
        "room_samples": 6000,
        "kinds": kinds,
        "chance": usual | chance,
    }


def _one_stage(seconds: float, scenes: int) -> dict[str, tuple]:
    return {"start": (0,), "seconds": (seconds,), "scenes": (scenes,), "loss_power": (0.5,)}


def settling(share: float, seconds: float, bins: int, learning_rate: float) -> dict[str, Any]:
    """The phase in which the canceller meets the real tracker, and its learning rate runs out."""
    stage = {"bins": (bins,), "loss_power": (0.3,), "headset_share": (0.07,)}
    return {
        "share": share,
        "loss": {"echo_weight": 2.6, "lone_echo_weight": 35.0, "dropout_weight": 0.7},
        "data": {"live": {"tracked": 0.4, "jump": 0.45}, "stereo": {"start": 0}},
        "curriculum": _one_stage(seconds, 8) | stage,
        "optimizer": {"learning_rate": learning_rate, "warmup_steps": 20, "final_share": 0.02},
    }


def toughening(settle: dict[str, Any]) -> dict[str, Any]:
    """The phase with more of the devices whose echo is least like its reference.

    A canceller that has learned to keep every word takes such an echo for a voice.
    """
    chance = {"own_canceller": 0.1, "rattle": 0.2, "clipping": 0.2, "short_words": 0.25}
    return settle | {
        "data": settle["data"] | {"device": {"chance": chance}},
        "optimizer": settle["optimizer"] | {"final_share": 0.2, "average_steps": 800},
    }


def tuning(lenience: tuple[float, ...]) -> dict[str, Any]:
    """The phase that chooses how the suppressor's gain is shaped.

    Lenience costs more echo on real devices than in these scenes, so each recipe bounds it.
    """
    candidates = {
        "floor_lift": (1.3, 2.2, 3.5),
        "masking_threshold": (0.3, 0.45, 0.6),
        "contrast_db": (0.0, 3.0, 6.0),
        "lenience": lenience,
    }
    return {"candidates": candidates, "validation": {"scenes": 192}}


def detecting(share: float, seconds: float) -> dict[str, Any]:
    """The phase that trains the voice detector, which judges once in so many seconds."""
    noisy = noisy_scenes(
        0.6,
        only_echo=0.4,
        only_noise=0.3,
        voice_pauses=0.7,
        short_words=0.1,
        faint_talker=0.35,
        noise_pauses=0.25,
        noise_sets_in=0.3,
        music=0.03,
        high_voice=0.01,
        clean_hum=0.04,
        lone_sounds=0.35,
    )
    return {
        "task": "voice",
        "share": share,
        "backend": "jax",
        "model": {"bands": 24, "hidden": 48, "seconds": seconds},
        "data": {"noisy": noisy, "live": {"tracked": 0.5}, "reuse": 16, "pool": 100},
        "curriculum": _one_stage(8.0, 32),
        "loss": {"name": "detection"},
        "optimizer": {
            "learning_rate": 0.006,
            "warmup_steps": 20,
            "final_share": 0.02,
            "clip_norm": 1.0,
            "weight_decay": 0.1,
            "updates_per_step": 2,
            "average_steps": 100,
        },
        "validation": {"scenes": 128},
    }


def denoising(share: float, sizes: dict[str, int]) -> dict[str, Any]:
    """The phase that trains the denoiser."""
    return {
        "task": "noise",
        "share": share,
        "log_every": 50,
        "checkpoint_every": 250,
        "model": sizes | {"highest_pitch": 1200.0, "regain_db": 20.0, "follows_talker": True},
        "data": {"noisy": noisy_scenes(0.6), "live": {"tracked": 0.5}, "reuse": 4, "pool": 12},
        "curriculum": _one_stage(6.4, 16),
        "loss": {
            "name": "denoising",
            "suppressed_weight": 0.1,
            "window": 512,
            "floor": 5e-06,
            "noise_weight": 0.75,
            # With no voice to hide it, leftover echo is what is heard.
            "lone_noise_weight": 1.4,
            "scene_power": 0.75,
            "voice_weight": 0.015,
        },
        "optimizer": {
            "learning_rate": 0.005,
            "warmup_steps": 20,
            "final_share": 0.01,
            "weight_decay": 0.03,
            "updates_per_step": 5,
            "average_steps": 40,
        },
        "validation": {"every": 500, "scenes": 48, "seconds": 6.4},
    }


def isolating(share: float, denoiser: dict[str, Any]) -> dict[str, Any]:
    """The phase that makes an isolator of the denoiser, in scenes that have long pauses."""
    noisy = noisy_scenes(
        0.35,
        only_echo=0.2,
        only_noise=0.1,
        close_talker=1.0,
        talker_moves=0.3,
        long_turns=0.5,
        other_talkers=0.85,
        others_pause=0.3,
        television=0.35,
        voice_pauses=0.1,
        voice_level_step=0.0,
        distant_voice=0.0,
        soft_answer=0.0,
        high_voice=0.03,
        close_source=0.0,
    )
    # The last two trade a distant voice that stays against a soft user who is lost.
    loss = {"voice_weight": 0.04, "noise_weight": 1.7, "lone_noise_weight": 3.5}
    loss["dropout_weight"] = 0.6
    return denoiser | {
        "task": "isolation",
        "model": denoiser["model"] | {"follows_others": True},
        "share": share,
        # Who is close is one fact in a whole scene, so it takes many scenes to learn.
        "data": denoiser["data"] | {"noisy": noisy, "reuse": 1, "pool": 10},
        # Short ones teach more rooms and more first words, and long ones to wait through a pause.
        "curriculum": {
            "start": (0, 0.6),
            "seconds": (8.0, 16.0),
            "scenes": (16, 8),
            "loss_power": (0.5, 0.5),
        },
        "loss": denoiser["loss"] | loss,
        "optimizer": denoiser["optimizer"] | {"updates_per_step": 10, "learning_rate": 0.004},
        "validation": {"every": 500, "scenes": 24, "seconds": 16.0},
    }


def weeding(isolator: dict[str, Any]) -> dict[str, Any]:
    """The phase in which the isolator, which now knows a soft user, grows strict with others."""
    noisy = isolator["data"]["noisy"]
    noisy = noisy | {"chance": noisy["chance"] | {"long_turns": 0.7}}
    loss = {"noise_weight": 2.2, "lone_noise_weight": 9.0, "dropout_weight": 0.3}
    return isolator | {
        "share": 0.06,
        "data": isolator["data"] | {"noisy": noisy},
        "curriculum": _one_stage(12.0, 12),
        "loss": isolator["loss"] | loss,
        "optimizer": isolator["optimizer"] | {"learning_rate": 0.002},
    }
