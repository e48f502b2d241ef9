// The page's part for two recordings.

import { decode } from "./sound.js";

const element = (id) => document.getElementById(id);
const PROBLEMS = {
  same: "These two files hold the same sound, so there is no echo to tell from it.",
  "silent microphone": "The microphone's file is silent, so there is nothing to clean.",
  "silent reference": "The reference is silent, so it tells nothing of the echo. It must hold what the loudspeaker played.",
};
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
  return Array.from({ length: sound.numberOfChannels }, (_, c) => sound.getChannelData(c));
}

function show(result, micName) {
  for (const name of ["played", "heard", "cleaned"]) {
    element(name).querySelector("audio").src = URL.createObjectURL(result[name].sound);
    element(name).querySelector("canvas").getContext("2d").putImageData(result[name].pixels, 0, 0);
  }
  element("download").href = document.querySelector("#cleaned audio").src;
  element("download").download = `${micName.replace(/\.\w+$/, "")}_cleaned.wav`;
  element("results").hidden = false;
  element("results").dataset.factor = result.factor;
  const short = result.refEndsAt === null ? "" : ` The reference ends at ${result.refEndsAt.toFixed(1)} s, so any echo after that stays.`;
  if (result.delayMs === null) {
    return say(`No echo was found: the microphone holds no trace of the reference. Are they from the same call?${short}`, "swap");
  }
  const delay = `The echo came ${Math.abs(result.delayMs).toFixed(0)} ms ${result.delayMs < 0 ? "before" : "after"} the reference.`;
  const doubt = result.delayMs < 0 ? "the microphone has the sound first" : "the reference sounds more like an echo than the microphone";
  const verdict = result.mayBeSwapped ? `Cleaned, but check that the files are not swapped: ${doubt}.` : "Done.";
  say(`${verdict}${short} Play Microphone, and then Cleaned: the loudspeaker should be gone, and the person in the room should stay. ${delay}`, "swap");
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
      if (!data.problem) return show(data, micFile.name);
      if (data.problem !== "early") return say(PROBLEMS[data.problem]);
      const early = `The microphone has the sound ${data.seconds.toFixed(2)} s before the reference.`;
      say(`${early} Either the files are swapped, or their recordings started apart.`, "swap", "apart");
    };
    worker.postMessage(job);
  } catch (error) {
    if (own === attempt) say(`Error: ${error.message}`);
  }
}
