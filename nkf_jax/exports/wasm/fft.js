// The discrete Fourier transform, for a length that is a power of 2.

const cosines = new Map();

// Returns the real and the imaginary parts, and overwrites its arguments.
export function fft(re, im = new Float32Array(re.length)) {
  const size = re.length;
  if (!cosines.has(size)) cosines.set(size, re.map((_, i) => Math.cos((2 * Math.PI * i) / size)));
  const table = cosines.get(size);
  let [nextRe, nextIm] = [new Float32Array(size), new Float32Array(size)];
  for (let step = 1; step < size; step *= 2) {
    for (let i = 0, j = size / 2; j < size; i++, j++) {
      const turn = i - (i % step);
      const cos = table[turn], sin = table[(turn + size / 4) % size];
      const a = re[i] - re[j], b = im[i] - im[j];
      nextRe[i + turn] = re[i] + re[j];
      nextIm[i + turn] = im[i] + im[j];
      nextRe[i + turn + step] = a * cos - b * sin;
      nextIm[i + turn + step] = a * sin + b * cos;
    }
    [re, im, nextRe, nextIm] = [nextRe, nextIm, re, im];
  }
  return [re, im];
}
