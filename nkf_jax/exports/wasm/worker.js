// Cleans two recordings, away from the page, so that it stays alive and can cancel.

import { Canceller, LATENCY, REF_CHANNELS, SAMPLE_RATE } from "./nkf.js";
import { findOffset } from "./offset.js";
import { resample } from "./resample.js";
import { energy, mixedDown, wav } from "./sound.js";
import { picture } from "./spectrogram.js";

const PIECE = SAMPLE_RATE / 4;
const LEAD = Math.round(0.04 * SAMPLE_RATE); // of the delay is left to the canceller's own tracker

function shifted(signal, by) {
  if (by <= 0) return signal.subarray(-by);
  const out = new Float32Array(signal.length + by);
  out.set(signal, by);
  return out;
}

function areSame(ref, mic) {
  const shared = mic.reduce((sum, x, i) => sum + x * (ref[i] ?? 0), 0);
  return shared ** 2 > 0.9999 * energy(ref) * energy(mic);
}

// Also returns the echo's delay in milliseconds, if the canceller found one.
function cancel(canceller, ref, mic, report = () => {}) {
  const late = new Float32Array(mic.length + LATENCY);
  let delayMs = null;
  for (let at = 0; at < late.length; at += PIECE) {
    report(at / late.length);
    canceller.process(ref.map((c) => c.subarray(at)), mic.subarray(at), late.subarray(at, at + PIECE));
    if (canceller.status.echoFound) delayMs = canceller.status.delayMs;
  }
  return [late.subarray(LATENCY), delayMs];
}

function clean({ module, ref, mic, mayLead }) {
  const atOurRate = (sound, signal) => resample(signal, sound.rate, SAMPLE_RATE);
  const apart = ref.channels.length === REF_CHANNELS ? ref.channels : [mixedDown(ref.channels)];
  const [played, heard] = [apart.map((x) => atOurRate(ref, x)), mixedDown(mic.channels)];
  const [mono, narrow] = [mixedDown(played), atOurRate(mic, heard)];
  if (areSame(mono, narrow)) return { problem: "same" };
  const offset = findOffset(mono, narrow, SAMPLE_RATE);
  // Swapped files look just like an echo that comes before its reference, so the user must say.
  if (offset < -LEAD / 8 && !mayLead) return { problem: "early", seconds: -offset / SAMPLE_RATE };
  const shift = offset < 0 || offset > SAMPLE_RATE / 2 ? offset - LEAD : 0;

  const started = performance.now();
  const report = (progress) => postMessage({ progress });
  const [out, delayMs] = cancel(new Canceller(module), played.map((x) => shifted(x, shift)), narrow, report);
  const factor = (performance.now() - started) / 1000 / (narrow.length / SAMPLE_RATE);
  const wide = resample(out, SAMPLE_RATE, mic.rate).subarray(0, heard.length);
  return {
    delayMs: delayMs === null ? null : delayMs + (1000 * shift) / SAMPLE_RATE,
    removedDb: 10 * Math.log10(energy(narrow) / energy(out)),
    factor,
    played: { sound: wav(mono, SAMPLE_RATE), pixels: picture(mono, mono) },
    heard: { sound: wav(heard, mic.rate), pixels: picture(narrow, narrow) },
    cleaned: { sound: wav(wide, mic.rate), pixels: picture(out, narrow) },
  };
}

onmessage = ({ data }) => postMessage(clean(data));
