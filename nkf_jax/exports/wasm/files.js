// The page's part for two recordings.

import { SAMPLE_RATE } from "./nkf.js";
import { decode } from "./sound.js";

const element = (id) => document.getElementById(id);
let worker = null;
let attempt = 0;

// Says so, and shows only these buttons.
export function say(text, ...buttons) {
  element("status").textContent = text;
  for (const id of ["cancel", "swap", "apart"]) element(id).hidden = !buttons.includes(id);
}

// Ends any work, and takes its result off the page.
export function forget() {
  attempt++;
  worker?.terminate();
  element("results").hidden = true;
  element("download").removeAttribute("href");
  for (const player of document.querySelectorAll("#results audio")) {
    player.pause();
    URL.revokeObjectURL(player.src);
  }
}

async function read(file) {
  const sound = await decode(file);
  const channels = Array.from({ length: sound.numberOfChannels }, (_, c) => sound.getChannelData(c));
  return { channels, rate: sound.sampleRate };
}

function show(result, micName, rate) {
  for (const name of ["played", "heard", "cleaned"]) {
    element(name).querySelector("audio").src = URL.createObjectURL(result[name].sound);
    element(name).querySelector("canvas").getContext("2d").putImageData(result[name].pixels, 0, 0);
  }
  element("download").href = document.querySelector("#cleaned audio").src;
  element("download").download = `${micName.replace(/\.\w+$/, "")}_cleaned.wav`;
  element("results").hidden = false;
  const band = rate > SAMPLE_RATE ? ` This build keeps only the sound under ${SAMPLE_RATE / 2000} kHz.` : "";
  if (result.delayMs === null) {
    return say(`No echo was found: the microphone holds no trace of the reference. Are they from the same call?${band}`, "swap");
  }
  const delay = `${Math.abs(result.delayMs).toFixed(0)} ms ${result.delayMs < 0 ? "before" : "after"}`;
  const speed = `at a real-time factor of ${result.factor.toFixed(3)}`;
  say(`Done: the echo came ${delay} the reference. The result is ${result.removedDb.toFixed(1)} dB quieter, ${speed}.${band}`, "swap");
}

export async function cleanFiles(wasm, refFile, micFile, mayLead) {
  forget();
  const own = attempt;
  say("Reading the files.", "cancel");
  try {
    const job = { module: await WebAssembly.compile(await wasm), ref: await read(refFile), mic: await read(micFile), mayLead };
    if (own !== attempt) return;
    worker = new Worker("worker.js", { type: "module" });
    worker.onerror = (event) => own === attempt && say(`Error: ${event.message ?? "worker.js did not load"}`);
    worker.onmessage = ({ data }) => {
      if (own !== attempt) return;
      if ("progress" in data) return say(`Cleaning: ${Math.round(100 * data.progress)}%`, "cancel");
      if (data.problem === "same") return say("These two files hold the same sound, so there is no echo to tell from it.");
      if (data.problem !== "early") return show(data, micFile.name, job.mic.rate);
      const early = `The microphone has the sound ${data.seconds.toFixed(2)} s before the reference.`;
      say(`${early} Either the files are swapped, or their recordings started apart.`, "swap", "apart");
    };
    worker.postMessage(job);
  } catch (error) {
    if (own === attempt) say(`Error: ${error.message}`);
  }
}
