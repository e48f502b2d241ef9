// Proposes how far apart two recordings start, by the phase transform.

import { fft } from "./fft.js";
import { SAMPLE_RATE } from "./nkf.js";

const FACTOR = Math.max(Math.round(SAMPLE_RATE / 4000), 1);
const SIZE = 1 << 19; // 131 s
const BLOCK = 128;
const AROUND = 4000;
const PROMINENT = 9;
const MOST = 3;

// Differenced, and with all blocks about as loud, so that neither rumble nor one click can make a peak.
function whitened(signal) {
  const out = new Float32Array(SIZE);
  const length = Math.min(Math.floor(signal.length / FACTOR) - 1, SIZE);
  for (let i = 0; i < length * FACTOR; i++) out[Math.floor(i / FACTOR)] += signal[i + FACTOR] - signal[i];
  const blocks = Array.from({ length: Math.ceil(length / BLOCK) }, (_, b) => out.subarray(b * BLOCK, (b + 1) * BLOCK));
  const powers = blocks.map((block) => block.reduce((sum, x) => sum + x * x, 1e-30));
  const floor = (0.01 * powers.reduce((sum, x) => sum + x, 0)) / powers.length;
  blocks.forEach((block, b) => block.forEach((x, i) => (block[i] = x / Math.sqrt(powers[b] + floor))));
  return out;
}

// The samples by which the microphone may follow this stretch of the reference. The likeliest is first.
export function proposals(ref, mic, start, end) {
  const reach = Math.floor((FACTOR * SIZE - (end - start)) / 2);
  const from = Math.max(start - reach, 0);
  const [[a, b], [c, d]] = [ref.subarray(start, end), mic.subarray(from, end + reach)].map((x) => fft(whitened(x)));
  const sizes = a.map((_, k) => Math.hypot(a[k], b[k]) * Math.hypot(c[k], d[k]));
  const floor = (0.02 * sizes.reduce((sum, x) => sum + x, 1e-30)) / SIZE;
  const re = a.map((_, k) => (a[k] * c[k] + b[k] * d[k]) / (sizes[k] + floor));
  const im = a.map((_, k) => (b[k] * c[k] - a[k] * d[k]) / (sizes[k] + floor));
  const powers = fft(re, im)[0].map((x) => x * x);
  const found = [];
  while (found.length < MOST) {
    const best = powers.reduce((most, x, i) => (x > powers[most] ? i : most), 0);
    const near = Array.from({ length: 2 * AROUND }, (_, i) => (best + i - AROUND + SIZE) % SIZE);
    if (!(powers[best] * near.length > PROMINENT ** 2 * near.reduce((sum, i) => sum + powers[i], 0))) break;
    for (const i of near) powers[i] = Math.min(powers[i], powers[near[0]]);
    const lag = FACTOR * best + from - start;
    found.push(lag > reach ? lag - FACTOR * SIZE : lag);
  }
  return found;
}
