// An AudioWorklet. Input 0 is the microphone, and input 1 what the loudspeakers play.
// Pass the bytes of nkf.wasm as `processorOptions.wasm`. Its port reports the canceller's status.

import { asReference, Canceller, mixedDown, REF_CHANNELS, SAMPLE_RATE } from "./nkf.js";
import { Resampler } from "./resample.js";

const QUANTA_BETWEEN_REPORTS = 32;

registerProcessor(
  "nkf",
  class extends AudioWorkletProcessor {
    constructor({ processorOptions }) {
      super();
      this.canceller = new Canceller(new WebAssembly.Module(processorOptions.wasm));
      this.inwards = Array.from({ length: 1 + REF_CHANNELS }, () => new Resampler(sampleRate, SAMPLE_RATE));
      this.outwards = new Resampler(SAMPLE_RATE, sampleRate);
      this.ready = []; // both resamplers round up, so there is always a quantum
      this.quanta = 0;
    }

    process([mic, ref], [[out]]) {
      const apart = asReference(ref);
      const given = (c) => (c ? (apart[c - 1] ?? apart[0]) : mixedDown(mic)) ?? new Float32Array(out.length);
      const [heard, ...played] = this.inwards.map((resampler, c) => resampler.process(given(c)));
      this.ready.push(...this.outwards.process(this.canceller.process(played, heard)));
      out.set(this.ready.splice(0, out.length));
      if (++this.quanta % QUANTA_BETWEEN_REPORTS === 0) this.port.postMessage(this.canceller.status);
      return true;
    }
  },
);
