// Reads and writes sound.

import { SAMPLE_RATE } from "./nkf.js";

export const energy = (signal) => signal.reduce((sum, x) => sum + x * x, 1e-12);

// A browser does not tell a file's own rate.
export async function decode(file) {
  const bytes = await file.arrayBuffer();
  return new OfflineAudioContext(1, 1, SAMPLE_RATE).decodeAudioData(bytes).catch(() => {
    throw new Error(`${file.name}: this browser cannot read it as audio`);
  });
}

export function wav(signal) {
  const bytes = 2 * signal.length;
  const header = new Uint32Array([0, 36 + bytes, 0, 0, 16, 0x10001, SAMPLE_RATE, 2 * SAMPLE_RATE, 0x100002, 0, bytes]);
  for (const [at, text] of [[0, "RIFF"], [8, "WAVEfmt "], [36, "data"]]) {
    new Uint8Array(header.buffer).set(new TextEncoder().encode(text), at);
  }
  const samples = new Int16Array(signal.length);
  signal.forEach((x, i) => (samples[i] = Math.min(Math.max(Math.round(x * 32768), -32768), 32767)));
  return new Blob([header, samples], { type: "audio/wav" });
}
