// An AudioWorklet. Input 0 is the microphone, and input 1 what the loudspeakers play.
// Pass the bytes of nkf.wasm as `processorOptions.wasm`, in a context at the module's rate.

import { Canceller, SAMPLE_RATE } from "./nkf.js";

registerProcessor(
  "nkf",
  class extends AudioWorkletProcessor {
    constructor({ processorOptions }) {
      super();
      if (sampleRate !== SAMPLE_RATE) throw new Error(`nkf needs a context at ${SAMPLE_RATE} Hz`);
      this.canceller = new Canceller(new WebAssembly.Module(processorOptions.wasm));
    }

    process([mic, ref], [[out]]) {
      this.canceller.process(ref, mic[0] ?? [], out);
      return true;
    }
  },
);
