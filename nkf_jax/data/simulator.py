"""Scenes from a simulated device: talkers, playback, room and microphone.

`config.chance` gives the probability of each effect, and 0 switches it off.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from nkf_jax.data import effects
from nkf_jax.data.scenes import Scene, convolve, decibels, make_scene
from nkf_jax.data.sources import SCENE_RATE, SPEECH_RMS, Source
from nkf_jax.data.stereo import stereo_reference
from nkf_jax.data.synthetic import coloured_noise, music_like, speech_like, tones
from nkf_jax.dsp.signals import delayed, rms
from nkf_jax.files.samples import Signal, fit_length, resample

EFFECTS = """
band_limit bass_music bass_saturation carried clipping close_source dither drift ducking
faint_talker far_denoising far_music far_noise far_pauses far_tones far_volume_step flawless
gain_control gate headphones_go_in hidden_source late_microphone leftover_delay limiter
linear_near_music long_silence loudspeaker_colour loudspeaker_muted missed_delay movement mute
near_colour near_music near_pauses near_reverberation near_sounds near_talker no_echo no_far_talker
noise noise_colour opening_clicks own_canceller patchy_suppression path_change quiet_interruption
rattle recorded_music recorded_noise replies returned_voice rumble saturation second_loudspeaker
short_words slip spectral_gate speed synthetic_voice treble_only volume_step wandering_gain
""".split()  # noqa: SIM905
_FLAWS = frozenset({
    "bass_saturation", "limiter", "saturation", "rattle", "volume_step", "wandering_gain",
    "drift", "slip", "missed_delay", "movement", "patchy_suppression", "ducking", "clipping",
    "spectral_gate", "gain_control", "gate",
})  # fmt: skip
"""What a `flawless` device is spared, so that its echo is linear."""


_PLAIN = "no_echo", "no_far_talker", "far_tones", "near_music", "long_silence", "mute"
_SITUATIONS = {
    "quiet_interruption": (("near_talker", "short_words"), (*_PLAIN, "far_pauses", "replies")),
    "bass_music": (("far_music", "bass_saturation"), (*_PLAIN, "loudspeaker_colour")),
    "headphones_go_in": (("near_talker", "loudspeaker_muted"), _PLAIN),
    "own_canceller": (
        ("movement", "carried", "patchy_suppression", "spectral_gate", "gate"),
        (*_PLAIN, "loudspeaker_muted", "short_words", "faint_talker"),
    ),
}
"""Effects that are hard together, and would seldom meet by chance. Each has some effects forced,
on a flawless device that is spared some more."""


class Sources(NamedTuple):
    speech: Source
    music: Source | None
    noise: Source | None
    rooms: tuple[Source, ...]
    sounds: Source | None = None


class Draw(NamedTuple):
    """The random choices for one scene."""

    rng: np.random.Generator
    samples: int
    sources: Sources
    config: ConfigDict
    spared: frozenset[str] = frozenset()
    forced: frozenset[str] = frozenset()

    def happens(self, effect: str) -> bool:
        """An effect that a config does not name takes no random number, so its scenes stay."""
        if effect in self.forced:
            return True
        chance = self.config.chance
        return effect in chance and self.rng.random() < chance[effect] and effect not in self.spared

    def apply(self, signal: Signal, **chain: Callable[..., Signal]) -> Signal:
        for name, effect in chain.items():
            if self.happens(name):
                signal = effect(self.rng, signal)
        return signal

    def talker(self, music_switch: str) -> Signal:
        source = speech_like if self.happens("synthetic_voice") else self.sources.speech
        if self.happens(music_switch):
            recorded = self.sources.music if self.happens("recorded_music") else None
            source = recorded or music_like
        if music_switch == "far_music" and self.happens("far_tones"):
            source = tones
        # Other speeds make a small corpus sound like more voices.
        speed = self.rng.choice([0.8, 0.9, 1.1, 1.25]) if self.happens("speed") else 1.0
        signal = source(self.rng, round(self.samples * speed))
        signal = fit_length(resample(signal, SCENE_RATE * speed, SCENE_RATE), self.samples)
        return signal / rms(signal)

    def noise(self, level_db: tuple[float, float]) -> Signal:
        source: Source = coloured_noise
        if self.sources.noise and self.happens("recorded_noise"):
            source = self.sources.noise
        signal = self.apply(source(self.rng, self.samples), noise_colour=effects.colour)
        return signal / rms(signal) * decibels(self.rng, level_db)

    def room(self) -> Signal:
        """A unit-norm response, at times with the source much closer, or out of sight."""
        source = self.sources.rooms[self.rng.integers(len(self.sources.rooms))]
        response = np.array(source(self.rng, self.config.room_samples))
        if self.happens("close_source"):
            response[np.argmax(np.abs(response)) + 40 :] *= decibels(self.rng, (-20, 0))
        elif self.happens("hidden_source"):
            response[: np.argmax(np.abs(response)) + 40] *= decibels(self.rng, (-25, -5))
        return response / (np.linalg.norm(response) + 1e-12)


def talker_source(sources: Sources, config: ConfigDict, music_switch: str) -> Source:
    """The simulator's voices and music, for scenes with a plain linear echo."""
    return lambda rng, samples: (
        SPEECH_RMS * Draw(rng, samples, sources, config).talker(music_switch)
    )


def _reference(draw: Draw) -> Signal:
    ref = draw.apply(
        draw.talker("far_music"), far_pauses=effects.pauses, far_volume_step=effects.volume_step
    )
    if draw.happens("no_far_talker"):
        ref = np.zeros_like(ref)
    if draw.happens("far_noise"):
        ref = ref + draw.noise(draw.config.far_noise_db)
    return draw.apply(
        ref,
        far_denoising=effects.denoising,
        band_limit=effects.band_limit,
        long_silence=effects.long_silence,
        replies=effects.replies,
        treble_only=effects.treble_only,
    )


def _echo(draw: Draw, ref: Signal) -> Signal:
    rng = draw.rng
    played = draw.apply(
        ref,
        limiter=effects.compression,
        saturation=effects.saturation,
        bass_saturation=effects.bass_saturation,
        rattle=effects.rattle,
        loudspeaker_colour=effects.colour,
        volume_step=effects.volume_step,
        wandering_gain=effects.wandering_gain,
        drift=effects.clock_drift,
        slip=effects.slip,
    )
    if draw.happens("leftover_delay"):
        longest = draw.config.max_delay_ms * (3 if draw.happens("missed_delay") else 1)
        delay = int(rng.uniform(0, 1) ** 2 * longest * SCENE_RATE / 1000)
        played = np.pad(played, (delay, 0))[: draw.samples]
    echo = convolve(played, draw.room())
    if draw.happens("second_loudspeaker"):
        gap = int(np.exp(rng.uniform(np.log(0.02), np.log(0.3))) * SCENE_RATE)
        echo = echo + decibels(rng, (-8, 9)) * delayed(convolve(played, draw.room()), gap)
    if draw.happens("movement"):
        depth = (-6, 8) if draw.happens("carried") else (-24, -2)
        for _ in range(2):
            weight = effects.slow_curve(rng, draw.samples, np.exp(rng.uniform(-2.3, 0.4)))
            echo = echo + decibels(rng, depth) * weight * convolve(played, draw.room())
    echo = draw.apply(echo, patchy_suppression=effects.patchy_suppression, ducking=effects.ducking)
    if draw.happens("path_change"):
        at = rng.integers(draw.samples)
        echo[at:] = convolve(played, draw.room())[at:]
    # The echo keeps the reference's pauses and level, whatever the device did.
    echo = np.zeros_like(echo) if draw.happens("no_echo") else echo * rms(ref) / rms(echo)
    return draw.apply(echo, loudspeaker_muted=effects.switched_off)


def played_and_heard(draw: Draw) -> tuple[Signal, Signal]:
    """A reference and its echo."""
    return (ref := _reference(draw)), _echo(draw, ref)


def _voice(draw: Draw) -> Signal:
    if not draw.happens("near_talker"):
        return np.zeros(draw.samples)
    voice = draw.apply(draw.talker("near_music"), near_colour=effects.colour)
    if draw.happens("short_words"):
        return effects.short_words(draw.rng, voice / rms(voice)) * decibels(draw.rng, (-20, -3))
    voice = draw.apply(voice / rms(voice), near_pauses=effects.pauses)
    if draw.happens("near_reverberation"):
        voice = convolve(voice, draw.room())
    voice = voice * decibels(draw.rng, draw.config.ser_db)
    return voice * decibels(draw.rng, (-16, -6)) if draw.happens("faint_talker") else voice


def _background(draw: Draw) -> Signal:
    sound = draw.noise(draw.config.noise_db) if draw.happens("noise") else np.zeros(draw.samples)
    if draw.happens("rumble"):
        rumble = effects.rumble(draw.rng, draw.samples)
        sound = sound + rumble / rms(rumble) * decibels(draw.rng, (-25, 5))
    if draw.sources.sounds and draw.happens("near_sounds"):
        events = effects.pauses(draw.rng, draw.sources.sounds(draw.rng, draw.samples))
        sound = sound + events / rms(events) * decibels(draw.rng, (-20, 3))
    if draw.happens("opening_clicks"):
        clicks = effects.opening_clicks(draw.rng, draw.samples)
        sound = sound + clicks / rms(clicks) * decibels(draw.rng, (-40, -12))
    return sound


def _microphone(draw: Draw, echo: Signal, near: Signal) -> tuple[Signal, Signal]:
    for name, effect in (("clipping", effects.clipping), ("spectral_gate", effects.spectral_gate)):
        if draw.happens(name):
            echo, near = effect(draw.rng, echo, near)
    gain = draw.apply(
        np.ones(draw.samples), mute=effects.long_silence, late_microphone=effects.late_start
    )
    for name, control in (("gain_control", effects.compressor_gain), ("gate", effects.gate_gain)):
        if draw.happens(name):
            gain = gain * control(draw.rng, echo + near)
    echo, near = echo * gain, near * gain
    if draw.happens("dither"):
        level = rms(echo + near) * decibels(draw.rng, (-75, -45))
        near = near + level * draw.rng.standard_normal(draw.samples)
    return echo, near


def _returned(draw: Draw, voice: Signal) -> Signal:
    """The faint copy of the user's voice that a far end without a canceller sends back."""
    copy = delayed(convolve(voice, draw.room()), int(draw.rng.uniform(0.04, 0.5) * SCENE_RATE))
    return copy / rms(copy) * decibels(draw.rng, (-35, -12))


def device_scene(
    rng: np.random.Generator, samples: int, sources: Sources, config: ConfigDict, channels: int = 1
) -> Scene:
    """The microphone always has the level of speech, so that scenes weigh alike in a loss."""
    draw = Draw(rng, samples, sources, config)
    if draw.happens("flawless"):
        draw = draw._replace(spared=_FLAWS)
    for name, (forced, spared) in _SITUATIONS.items():
        if draw.happens(name):
            draw = draw._replace(forced=frozenset(forced), spared=_FLAWS | set(spared))
            break
    returned = _voice(draw) if draw.happens("returned_voice") else None
    if channels == 1:
        ref = _reference(draw) + (0 if returned is None else _returned(draw, returned))
        echo = _echo(draw, ref)
    else:
        ref = stereo_reference(rng, lambda: _reference(draw), draw.room)
        echo = np.sqrt(0.5) * (_echo(draw, ref[0]) + _echo(draw, ref[1]))
    voice = _voice(draw) if returned is None else returned
    echo, near = _microphone(draw, echo, voice + _background(draw))
    level = SPEECH_RMS / rms(echo + near)
    ref = ref * SPEECH_RMS * decibels(rng, config.ref_db)
    # The microphone's effects have not reached `voice`, so it only says when the near end talks.
    return make_scene(ref, echo * level, near * level, voice)._replace(voice=None)
