"""Scenes for the denoiser, which keep the voice apart from the noise around it."""

import numpy as np
from ml_collections import ConfigDict

from nkf_jax.data import effects, noises
from nkf_jax.data.scenes import Scene, convolve, decibels, make_scene
from nkf_jax.data.simulator import Draw, Sources, played_and_heard
from nkf_jax.data.sources import SCENE_RATE, SPEECH_RMS, Source
from nkf_jax.data.synthetic import coloured_noise
from nkf_jax.dsp.signals import rms
from nkf_jax.files.samples import Signal, fit_length, resample

KINDS = "steady", "ambience", "sounds", "babble", "fan", "hum", "traffic", "clicks", "handling"
EFFECTS = """
close_source distant_noise distant_voice gain_control gate hidden_source late_microphone narrow_band
near_music noise_pauses only_echo only_noise quiet_room recorded_music speed synthetic_voice
voice_colour voice_level_step voice_pauses
""".split()  # noqa: SIM905
_TRIES = 6
_BLOCK = 400


def dynamic_range_db(signal: Signal) -> float:
    """Its loud moments over its pauses. Digital silence between joined files is no pause."""
    changes = np.diff(signal[: (len(signal) - 1) // _BLOCK * _BLOCK + 1]).reshape(-1, _BLOCK)
    powers = np.square(changes).mean(axis=1)
    if not powers.any():
        return 0.0
    quiet, loud = np.percentile(powers[powers > 0], [4, 95])
    return float(10 * np.log10(loud / quiet))


def screened(speech: Source, least_range_db: float) -> Source:
    """Draws again while an excerpt has background noise, which a denoiser would learn to keep."""

    def draw(rng: np.random.Generator, samples: int) -> Signal:
        tried = [speech(rng, samples)]
        while len(tried) < _TRIES and dynamic_range_db(tried[-1]) < least_range_db:
            tried.append(speech(rng, samples))
        return max(tried, key=dynamic_range_db)

    return draw


def _voice(draw: Draw) -> Signal:
    voice = noises.equalised(draw.rng, draw.talker("near_music"), 3, draw.rng.normal(0, 1))
    voice = draw.apply(
        voice / rms(voice),
        voice_colour=effects.colour,
        voice_pauses=effects.pauses,
        voice_level_step=effects.volume_step,
    )
    voice = convolve(voice, draw.room()) if draw.happens("distant_voice") else voice
    return voice / max(rms(voice), 0.3)


def _at_any_speed(source: Source) -> Source:
    def draw(rng: np.random.Generator, samples: int) -> Signal:
        speed = rng.choice([0.6, 0.8, 1.0, 1.0, 1.0, 1.25])
        signal = source(rng, round(samples * speed))
        return fit_length(resample(signal, SCENE_RATE * speed, SCENE_RATE), samples)

    return draw


def _noise(draw: Draw, config: ConfigDict, talkers: Source) -> Signal:
    rng, recorded = draw.rng, draw.sources
    kinds: dict[str, Source] = {
        "steady": coloured_noise,
        "ambience": _at_any_speed(recorded.noise) if recorded.noise else noises.traffic,
        "sounds": _at_any_speed(recorded.sounds) if recorded.sounds else noises.clicks,
        "babble": noises.babble(talkers),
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
    return total / rms(total)


def noisy_scene(
    rng: np.random.Generator, samples: int, sources: Sources, data: ConfigDict
) -> Scene:
    config, silence = data.noisy, np.zeros(samples, np.float32)
    ref = echo = silence
    if has_echo := rng.random() < config.echo_share:
        ref, echo = played_and_heard(Draw(rng, samples, sources, data.device))
    clean = sources._replace(speech=screened(sources.speech, config.least_range_db))
    draw = Draw(rng, samples, clean, config)
    voice = silence if draw.happens("only_echo" if has_echo else "only_noise") else _voice(draw)
    snr_db = config.quiet_snr_db if draw.happens("quiet_room") else config.snr_db
    noise = _noise(draw, config, sources.speech) / decibels(rng, snr_db)
    echo = echo / decibels(rng, data.device.ser_db)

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
    return make_scene(ref * SPEECH_RMS, echo, noise + voice, voice)
