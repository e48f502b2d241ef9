// The canceller of nkf.wasm. It runs in a page, a worker, an AudioWorklet or Node.

export const SAMPLE_RATE = $sample_rate;
export const LATENCY = $latency; // samples by which the output lags the microphone
export const REF_CHANNELS = $ref_channels;
export const DENOISES = $denoises;
export const HAS_OTHER = $has_switch; // other.wasm, which denoises if nkf.wasm does not

const PIECE = 4096;
const READINGS = ["delayMs", "driftPpm", "echoRemovedDb", "voiceProbability"];

export function mixedDown(channels) {
  if (channels.length === 1) return channels[0];
  return channels[0]?.map((_, i) => channels.reduce((sum, channel) => sum + channel[i], 0) / channels.length);
}

// As many as the canceller takes: it hears all of any other number, mixed down.
export const asReference = (channels) => (channels.length === REF_CHANNELS ? channels : [mixedDown(channels)]);

export class Canceller {
  // `module` is the WebAssembly.Module of nkf.wasm.
  constructor(module) {
    this.wasm = new WebAssembly.Instance(module, {}).exports;
    this.wasm._initialize();
    this.state = this.wasm.malloc(this.wasm.nkf_state_size());
    this.readings = this.wasm.malloc(4 * (1 + READINGS.length));
    const start = this.wasm.malloc(4 * PIECE * (REF_CHANNELS + 1));
    this.mic = new Float32Array(this.wasm.memory.buffer, start, PIECE);
    this.ref = new Float32Array(this.wasm.memory.buffer, start + 4 * PIECE, PIECE * REF_CHANNELS);
    this.reset();
  }

  reset() {
    this.wasm.nkf_init(this.state);
  }

  // As `nkf_status` in nkf.h: `echoFound`, and the names above.
  get status() {
    this.wasm.nkf_status(this.readings, this.state);
    const values = new Float32Array(this.wasm.memory.buffer, this.readings + 4, READINGS.length);
    const [found] = new Int32Array(this.wasm.memory.buffer, this.readings, 1);
    return { echoFound: found !== 0, ...Object.fromEntries(READINGS.map((name, i) => [name, values[i]])) };
  }

  // `ref` holds a Float32Array for each channel. A missing or short one counts as silence.
  process(ref, mic, out = new Float32Array(mic.length)) {
    ref = asReference(ref);
    for (let start = 0; start < out.length; start += PIECE) {
      const count = Math.min(PIECE, out.length - start);
      for (let i = 0; i < count; i++) {
        this.mic[i] = mic[start + i] ?? 0;
        for (let c = 0; c < REF_CHANNELS; c++) {
          this.ref[i * REF_CHANNELS + c] = (ref[c] ?? ref[0])?.[start + i] ?? 0;
        }
      }
      const at = this.mic.byteOffset;
      this.wasm.nkf_process(this.state, this.ref.byteOffset, at, at, count);
      for (let i = 0; i < count; i++) out[start + i] = this.mic[i];
    }
    return out;
  }
}
