// Tells a source from its echo. An echo adds reverberation, noise and talk, and so fills the source's gaps.

import { spectrum } from "./spectrogram.js";

const FRAME = 512;
const [LOWEST, HIGHEST] = [6, 128]; // bins
const DEPTH_DB = 40;
const EXCESS_DB = 20;

// For each bin, its decibels over time, against its own loud moments.
function levels(signal, frames) {
  const spectra = Array.from({ length: frames }, (_, n) => spectrum(signal, n * FRAME));
  return Array.from({ length: HIGHEST - LOWEST }, (_, k) => {
    const row = Float32Array.from(spectra, (frame) => frame[LOWEST + k]);
    const loud = row.slice().sort()[Math.floor(0.9 * frames)];
    return row.map((x) => Math.max(x - loud, -DEPTH_DB));
  });
}

// Of two aligned signals: whether the second has sound that the first lacks, no less often than the reverse.
export function soundsLikeEcho(source, echo) {
  const frames = Math.floor(Math.min(source.length, echo.length) / FRAME);
  const [first, second] = [source, echo].map((signal) => levels(signal, frames));
  let votes = 0;
  first.forEach((row, k) => row.forEach((x, n) => (votes += Math.abs(second[k][n] - x) > EXCESS_DB ? Math.sign(second[k][n] - x) : 0)));
  return votes >= 0;
}
