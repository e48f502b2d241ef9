// A causal change of sample rate, by a windowed sinc. It delays by `REACH` samples of the lower rate.

const REACH = 16;
const STEPS = 256;
const KERNEL = Float32Array.from({ length: REACH * STEPS + 2 }, (_, i) => {
  const x = (0.94 * Math.PI * i) / STEPS;
  return i >= REACH * STEPS ? 0 : 0.94 * (i ? Math.sin(x) / x : 1) * Math.cos((Math.PI * i) / (2 * REACH * STEPS)) ** 2;
});

export class Resampler {
  constructor(rate, newRate) {
    Object.assign(this, { rate, newRate, scale: Math.min(newRate / rate, 1), phase: 0 });
    this.history = new Float32Array(2 * Math.ceil(REACH / this.scale) + 1);
  }

  process(input) {
    const { rate, newRate, scale, history } = this;
    if (rate === newRate) return input;
    const signal = new Float32Array(history.length + input.length);
    signal.set(history);
    signal.set(input, history.length);
    const out = new Float32Array(Math.max(Math.ceil((input.length * newRate - this.phase) / rate), 0));
    const reach = REACH / scale;
    for (let n = 0; n < out.length; n++) {
      const centre = history.length + (this.phase + n * rate) / newRate - reach;
      let sum = 0;
      for (let i = Math.ceil(centre - reach); i < centre + reach - 1e-6; i++) {
        const at = Math.abs(i - centre) * scale * STEPS, whole = at | 0;
        sum += signal[i] * (KERNEL[whole] + (at - whole) * (KERNEL[whole + 1] - KERNEL[whole]));
      }
      out[n] = scale * sum;
    }
    this.phase += out.length * rate - input.length * newRate;
    history.set(signal.subarray(input.length));
    return out;
  }
}
