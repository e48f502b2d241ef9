"""Scenes for the denoiser, which keep the voice apart from the noise around it."""

from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

from nkf_jax.data import effects, noises, talkers
from nkf_jax.data.corpus import dynamic_range_db
from nkf_jax.data.scenes import Scene, activity, convolve, decibels, make_scene
from nkf_jax.data.simulator import Draw, Sources, played_and_heard
from nkf_jax.data.sources import SCENE_RATE, SPEECH_RMS, Source
from nkf_jax.data.synthetic import coloured_noise, music_like
from nkf_jax.dsp.signals import rms
from nkf_jax.files.samples import Signal, fit_length, resample

KINDS = "steady", "ambience", "sounds", "babble", "fan", "hum", "traffic", "clicks", "handling"
EFFECTS = """
clean_hum close_source close_talker distant_noise distant_voice faint_talker gain_control gate
hidden_source high_voice late_microphone lone_sounds long_turns music narrow_band near_music
noise_pauses noise_sets_in only_echo only_noise other_talkers others_pause quiet_room recorded_music
short_words soft_answer speed synthetic_voice talker_moves television voice_colour voice_level_step
voice_pauses
""".split()  # noqa: SIM905
_TRIES = 6


def screened(speech: Source, least_range_db: float) -> Source:
    """Draws again while an excerpt has background noise, which a denoiser would learn to keep."""

    def draw(rng: np.random.Generator, samples: int) -> Signal:
        tried = [speech(rng, samples)]
        while len(tried) < _TRIES and dynamic_range_db(tried[-1]) < least_range_db:
            tried.append(speech(rng, samples))
        return max(tried, key=dynamic_range_db)

    return draw


def _talker(draw: Draw) -> Signal:
    voice = draw.talker("near_music")
    voice = talkers.high_voice(draw, voice) if draw.happens("high_voice") else voice
    voice = noises.equalised(draw.rng, voice, 3, draw.rng.normal(0, 1))
    voice = draw.apply(
        voice / rms(voice),
        voice_colour=effects.colour,
        voice_pauses=effects.pauses,
        voice_level_step=effects.volume_step,
        short_words=effects.short_words,
    )
    voice = convolve(voice, draw.room()) if draw.happens("distant_voice") else voice
    return voice / max(rms(voice), 0.3)


def _voice(draw: Draw) -> tuple[Signal, np.ndarray]:
    """Also returns the level by which it is judged to be active."""
    rng, voice, level = draw.rng, _talker(draw), np.ones(1)
    if draw.happens("long_turns"):
        gain = talkers.long_turns(rng, draw.samples)
        voice, level = voice * gain, np.where(gain > 0, np.maximum(gain, 0.15), 1)
    elif draw.happens("soft_answer"):
        at = int(rng.uniform(0.25, 0.7) * draw.samples)
        answer = convolve(_talker(draw), draw.room())
        answer[: at + int(rng.uniform(0, 0.6) * SCENE_RATE)] = 0
        level = np.where(np.arange(draw.samples) < at, decibels(rng, (10, 32)), 1)
        voice = np.r_[voice[:at], answer[at:]] * level
    return talkers.close_talker(draw, voice) if draw.happens("close_talker") else voice, level


def _at_any_speed(source: Source, speeds: Sequence[float] = (0.6, 0.8, 1, 1, 1, 1.25)) -> Source:
    def draw(rng: np.random.Generator, samples: int) -> Signal:
        speed = rng.choice(speeds)
        signal = source(rng, round(samples * speed))
        return fit_length(resample(signal, SCENE_RATE * speed, SCENE_RATE), samples)

    return draw


def _noise(draw: Draw, config: ConfigDict, speech: Source) -> Signal:
    rng, recorded = draw.rng, draw.sources
    kinds: dict[str, Source] = {
        "steady": coloured_noise,
        "ambience": _at_any_speed(recorded.noise) if recorded.noise else noises.traffic,
        "sounds": _at_any_speed(recorded.sounds) if recorded.sounds else noises.clicks,
        "babble": noises.babble(speech),
        **{x.__name__: x for x in (noises.fan, noises.hum, noises.traffic)},
        **{x.__name__: x for x in (noises.clicks, noises.handling)},
    }
    shares = np.array([config.kinds[name] for name in kinds])
    total = np.zeros(draw.samples, np.float32)
    for layer, name in enumerate(rng.choice([*kinds], rng.integers(1, 4), p=shares / shares.sum())):
        sound = kinds[name](rng, draw.samples)
        if name == "babble" or draw.happens("distant_noise"):
            sound = convolve(sound, draw.room())
        sound = draw.apply(sound, noise_pauses=effects.pauses)
        sound = noises.equalised(rng, sound, rng.uniform(0, 6), rng.uniform(-4, 1.5))
        total += sound / rms(sound) * (decibels(rng, (-22, 0)) if layer else 1)
    if draw.happens("music"):
        music = convolve(music_like(rng, draw.samples), draw.room())
        total += music / rms(music) * decibels(rng, (-5, 15))
    if draw.happens("noise_sets_in"):
        total[: rng.integers(draw.samples)] *= decibels(rng, (-50, -10))
    return total / rms(total)


def _lone_sounds(draw: Draw) -> Signal:
    """As loud and as brief as words, so that neither is a sign of a voice."""
    recorded = _at_any_speed(draw.sources.sounds or noises.clicks, (0.5, 0.7, 0.85, 1, 1.2, 1.5))
    kinds = (*[recorded] * 8, noises.ringing, noises.squeak)
    sounds = noises.one_by_one(draw.rng, draw.samples, kinds)
    sounds = convolve(sounds, draw.room()) if draw.happens("distant_noise") else sounds
    return sounds / (np.abs(sounds).max() + 1e-20) * decibels(draw.rng, (6, 26))


def noisy_scene(
    rng: np.random.Generator, samples: int, sources: Sources, data: ConfigDict
) -> Scene:
    config, silence = data.noisy, np.zeros(samples, np.float32)
    ref = echo = silence
    if has_echo := rng.random() < config.echo_share:
        ref, echo = played_and_heard(Draw(rng, samples, sources, data.device))
    clean = sources._replace(speech=screened(sources.speech, config.least_range_db))
    draw = Draw(rng, samples, clean, config)
    is_absent = draw.happens("only_echo" if has_echo else "only_noise")
    voice, level = (silence, np.ones(1)) if is_absent else _voice(draw)
    snr_db = config.quiet_snr_db if draw.happens("quiet_room") else config.snr_db
    noise = _noise(draw, config, sources.speech) / decibels(rng, snr_db)
    if draw.happens("clean_hum"):
        hum = noises.buzz(rng, samples)
        noise = noise * decibels(rng, (-45, -10)) + hum / rms(hum) * decibels(rng, (-28, -3))
        voice = voice * (np.arange(samples) > rng.uniform(-0.3, 0.5) * samples)
    if draw.happens("lone_sounds"):
        noise = noise * decibels(rng, (-30, 0)) + _lone_sounds(draw)
    if draw.happens("other_talkers"):
        others = talkers.other_talkers(draw._replace(sources=sources))
        noise = noise * decibels(rng, (-15, 0)) + others * decibels(rng, (-22, -3))
    echo = echo / decibels(rng, data.device.ser_db)
    echo = echo * decibels(rng, (6, 22)) if draw.happens("faint_talker") else echo

    parts = np.stack([echo, noise, voice])
    if draw.happens("narrow_band"):
        rate = int(rng.choice([8000, 8000, 11025, 14000]))
        parts = fit_length(
            resample(resample(parts.T, SCENE_RATE, rate), rate, SCENE_RATE), samples
        ).T
    for name, control in (("gain_control", effects.compressor_gain), ("gate", effects.gate_gain)):
        parts = parts * control(rng, parts.sum(axis=0)) if draw.happens(name) else parts
    parts = parts * draw.apply(np.ones(samples), late_microphone=effects.late_start)
    # As loud as with a talker, so that silence weighs no more in a loss than it does beside one.
    echo, noise, voice = parts * SPEECH_RMS / max(rms(parts[1] + parts[2]), 0.7)
    scene = make_scene(ref * SPEECH_RMS, echo, noise + voice, voice)
    return scene._replace(talking=activity(voice / level))
