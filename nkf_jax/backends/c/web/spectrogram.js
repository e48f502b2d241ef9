// Draws spectrograms on a canvas, 70 dB deep.

const SIZE = 512;
const DEPTH_DB = 70;
const COLOURS = [[0, 0, 4], [81, 18, 124], [183, 55, 121], [252, 137, 97], [252, 253, 191]];
const COS = Float32Array.from({ length: SIZE }, (_, i) => Math.cos((2 * Math.PI * i) / SIZE));

// The decibels of each bin of the frame that starts at `start`, with 0 for a full-scale sine.
export function spectrum(signal, start) {
  let re = COS.map((cos, i) => (signal[start + i] ?? 0) * (1 - cos) * (2 / SIZE));
  let [im, nextRe, nextIm] = [0, 0, 0].map(() => new Float32Array(SIZE));
  for (let step = 1; step < SIZE; step *= 2) {
    for (let i = 0, j = SIZE / 2; j < SIZE; i++, j++) {
      const turn = i - (i % step);
      const [cos, sin] = [COS[turn], COS[(turn + SIZE / 4) % SIZE]];
      const [a, b] = [re[i] - re[j], im[i] - im[j]];
      nextRe[i + turn] = re[i] + re[j];
      nextIm[i + turn] = im[i] + im[j];
      nextRe[i + turn + step] = a * cos - b * sin;
      nextIm[i + turn + step] = a * sin + b * cos;
    }
    [re, im, nextRe, nextIm] = [nextRe, nextIm, re, im];
  }
  return re.subarray(0, SIZE / 2).map((x, k) => 10 * Math.log10(x * x + im[k] * im[k] + 1e-20));
}

function drawColumn(canvas, x, decibels, top) {
  const column = new ImageData(1, canvas.height);
  for (let y = 0; y < canvas.height; y++) {
    const level = decibels[Math.floor((1 - (y + 1) / canvas.height) * decibels.length)];
    const at = Math.min(Math.max(1 + (level - top) / DEPTH_DB, 0), 0.999) * (COLOURS.length - 1);
    const [low, high] = COLOURS.slice(Math.floor(at));
    column.data.set([...low.map((value, c) => value + (at % 1) * (high[c] - value)), 255], 4 * y);
  }
  canvas.getContext("2d").putImageData(column, x, 0);
}

export function drawWhole(canvas, signal, top) {
  for (let x = 0; x < canvas.width; x++) {
    drawColumn(canvas, x, spectrum(signal, Math.floor((x / canvas.width) * signal.length)), top);
  }
}

export function drawNext(canvas, samples, top) {
  canvas.getContext("2d").drawImage(canvas, -2, 0);
  const decibels = spectrum(samples, samples.length - SIZE);
  for (const back of [1, 2]) drawColumn(canvas, canvas.width - back, decibels, top);
}
