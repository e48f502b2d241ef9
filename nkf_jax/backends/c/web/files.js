// Cleans two recordings.

import { Canceller, LATENCY, REF_CHANNELS, SAMPLE_RATE } from "./nkf.js";
import { drawWhole } from "./spectrogram.js";

const PIECE = 4 * SAMPLE_RATE;

export const energy = (signal) => signal.reduce((sum, x) => sum + x * x, 1e-12);

export async function decode(file) {
  const context = new OfflineAudioContext(1, 1, SAMPLE_RATE);
  return context.decodeAudioData(await file.arrayBuffer()).catch(() => {
    throw new Error(`${file.name}: this browser cannot read it as audio`);
  });
}

function channels(sound, count) {
  const all = Array.from({ length: sound.numberOfChannels }, (_, c) => sound.getChannelData(c));
  if (all.length === count) return all;
  return [all[0].map((_, i) => all.reduce((sum, channel) => sum + channel[i], 0) / all.length)];
}

function wav(signal) {
  const header = new Uint32Array([
    0, 36 + 2 * signal.length, 0, 0, 16, 0x10001, SAMPLE_RATE, 2 * SAMPLE_RATE, 0x100002, 0,
    2 * signal.length,
  ]);
  for (const [at, text] of [[0, "RIFF"], [8, "WAVEfmt "], [36, "data"]]) {
    new Uint8Array(header.buffer).set(new TextEncoder().encode(text), at);
  }
  const samples = Int16Array.from(signal, (x) => Math.min(Math.max(Math.round(x * 32768), -32768), 32767));
  return URL.createObjectURL(new Blob([header, samples], { type: "audio/wav" }));
}

function show(name, signal, scale) {
  const figure = document.getElementById(name);
  const player = figure.querySelector("audio");
  URL.revokeObjectURL(player.src);
  player.src = wav(signal);
  drawWhole(figure.querySelector("canvas"), signal, 10 * Math.log10(energy(scale) / scale.length));
  return player.src;
}

export async function cleanFiles(wasm, refFile, micFile, say) {
  const ref = channels(await decode(refFile), REF_CHANNELS);
  const [mic] = channels(await decode(micFile), 1);
  const canceller = new Canceller(await WebAssembly.compile(wasm));
  const late = new Float32Array(mic.length + LATENCY);
  let milliseconds = 0;
  for (let at = 0; at < late.length; at += PIECE) {
    say(`Cleaning: ${Math.round((100 * at) / late.length)}%`);
    await new Promise((resume) => setTimeout(resume));
    const started = performance.now();
    canceller.process(ref.map((c) => c.subarray(at)), mic.subarray(at), late.subarray(at, at + PIECE));
    milliseconds += performance.now() - started;
  }
  const out = late.subarray(LATENCY);
  show("played", ref[0], ref[0]);
  show("heard", mic, mic);
  document.getElementById("download").href = show("cleaned", out, mic);
  document.getElementById("results").hidden = false;
  const removed = 10 * Math.log10(energy(mic) / energy(out));
  const factor = milliseconds / 1000 / (mic.length / SAMPLE_RATE);
  say(`Done: ${removed.toFixed(1)} dB quieter, at a real-time factor of ${factor.toFixed(3)}.`);
}
