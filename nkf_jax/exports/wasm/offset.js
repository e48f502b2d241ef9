// Finds how far apart two recordings start, from their openings, with the phase transform.

import { fft } from "./fft.js";

const SEARCH_RATE = 4000;
const SIZE = 1 << 19; // twice 65 s
const BLOCK = 128;
const AROUND = 4000;
const PROMINENT = 9;

// Differenced, and with all blocks about as loud, so that neither rumble nor one click can make a peak.
function opening(signal, factor) {
  const out = new Float32Array(SIZE);
  const length = Math.min(Math.floor(signal.length / factor) - 1, SIZE / 2);
  for (let i = 0; i < length * factor; i++) out[Math.floor(i / factor)] += signal[i + factor] - signal[i];
  const blocks = Array.from({ length: Math.ceil(length / BLOCK) }, (_, b) => out.subarray(b * BLOCK, (b + 1) * BLOCK));
  const powers = blocks.map((block) => block.reduce((sum, x) => sum + x * x, 1e-30));
  const floor = (0.01 * powers.reduce((sum, x) => sum + x, 0)) / powers.length;
  blocks.forEach((block, b) => block.forEach((x, i) => (block[i] = x / Math.sqrt(powers[b] + floor))));
  return out;
}

// The samples by which the microphone follows the reference, or null if they have nothing in common.
export function findOffset(ref, mic, rate) {
  const factor = Math.max(Math.round(rate / SEARCH_RATE), 1);
  const [[a, b], [c, d]] = [ref, mic].map((signal) => fft(opening(signal, factor)));
  const sizes = a.map((_, k) => Math.hypot(a[k], b[k]) * Math.hypot(c[k], d[k]));
  const floor = (0.02 * sizes.reduce((sum, x) => sum + x, 1e-30)) / SIZE;
  const re = a.map((_, k) => (a[k] * c[k] + b[k] * d[k]) / (sizes[k] + floor));
  const im = a.map((_, k) => (b[k] * c[k] - a[k] * d[k]) / (sizes[k] + floor));
  const powers = fft(re, im)[0].map((x) => x * x);
  const best = powers.reduce((most, x, i) => (x > powers[most] ? i : most), 0);
  let around = 0;
  for (let i = -AROUND; i < AROUND; i++) around += powers[(best + i + SIZE) % SIZE] / (2 * AROUND);
  return powers[best] > PROMINENT ** 2 * around ? factor * (best < SIZE / 2 ? best : best - SIZE) : null;
}
