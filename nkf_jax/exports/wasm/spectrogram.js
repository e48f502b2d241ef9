// Spectrograms, 70 dB deep.

import { fft } from "./fft.js";
import { energy } from "./sound.js";

const SIZE = 512;
const DEPTH_DB = 70;
const [WIDTH, HEIGHT] = [700, 400];
const COLOURS = [[0, 0, 4], [81, 18, 124], [183, 55, 121], [252, 137, 97], [252, 253, 191]];
const WINDOW = Float32Array.from({ length: SIZE }, (_, i) => (1 - Math.cos((2 * Math.PI * i) / SIZE)) * (2 / SIZE));

// The decibels of each bin of the frame that starts at `start`, with 0 for a full-scale sine.
export function spectrum(signal, start) {
  const [re, im] = fft(WINDOW.map((weight, i) => weight * (signal[start + i] ?? 0)));
  return re.subarray(0, SIZE / 2).map((x, k) => 10 * Math.log10(x * x + im[k] * im[k] + 1e-20));
}

function paint(image, x, decibels, top) {
  for (let y = 0; y < image.height; y++) {
    const level = decibels[Math.floor((1 - (y + 1) / image.height) * decibels.length)];
    const at = Math.min(Math.max(1 + (level - top) / DEPTH_DB, 0), 0.999) * (COLOURS.length - 1);
    const [low, high] = COLOURS.slice(Math.floor(at));
    image.data.set([...low.map((value, c) => value + (at % 1) * (high[c] - value)), 255], 4 * (y * image.width + x));
  }
}

// Of a whole signal. The brightest colour is the mean level of `scale`.
export function picture(signal, scale) {
  const [image, top] = [new ImageData(WIDTH, HEIGHT), 10 * Math.log10(energy(scale) / scale.length)];
  for (let x = 0; x < WIDTH; x++) paint(image, x, spectrum(signal, Math.floor((x / WIDTH) * signal.length)), top);
  return image;
}

export function drawNext(canvas, samples, top) {
  const [context, columns] = [canvas.getContext("2d"), new ImageData(2, canvas.height)];
  const decibels = spectrum(samples, samples.length - SIZE);
  for (const x of [0, 1]) paint(columns, x, decibels, top);
  context.drawImage(canvas, -2, 0);
  context.putImageData(columns, canvas.width - 2, 0);
}
