// The npm package. It holds the canceller and the worklet as text, so no bundler has files to find.

import { WASM, WORKLET } from "./embedded.js";
import { Canceller } from "./nkf.js";

export { LATENCY, REF_CHANNELS, SAMPLE_RATE } from "./nkf.js";

const bytes = () => Uint8Array.from(atob(WASM), (letter) => letter.charCodeAt(0));
const added = new WeakMap();

export const createCanceller = async () => new Canceller(await WebAssembly.compile(bytes()));

export async function createNode(context) {
  if (!added.has(context)) {
    const url = URL.createObjectURL(new Blob([WORKLET], { type: "text/javascript" }));
    added.set(context, context.audioWorklet.addModule(url).finally(() => URL.revokeObjectURL(url)));
  }
  await added.get(context);
  return new AudioWorkletNode(context, "nkf", { numberOfInputs: 2, outputChannelCount: [1], processorOptions: { wasm: bytes() } });
}
