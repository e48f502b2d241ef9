// Joins the page's controls to its two modes.

import { cleanFiles } from "./files.js";
import { startLive } from "./live.js";

const element = (id) => document.getElementById(id);
const sayIn = (id) => (text) => (element(id).textContent = text);
const wasm = fetch("nkf.wasm").then((response) => {
  if (!response.ok) throw new Error("nkf.wasm: not found beside this page");
  return response.arrayBuffer();
});
const chosen = {};
let working = Promise.resolve();
let stopLive = null;

function choose(files) {
  for (const [role, file] of Object.entries(files)) {
    chosen[role] = file;
    element(`${role}-name`).textContent = file.name;
  }
  const { ref, mic } = chosen;
  const say = sayIn("status");
  if (!ref || !mic) return say(`Now the ${ref ? "microphone" : "reference"}.`);
  working = working
    .then(async () => cleanFiles(await wasm, ref, mic, say))
    .catch((error) => say(`Error: ${error.message}`));
}

for (const role of ["ref", "mic"]) {
  element(role).addEventListener("change", ({ target }) => target.files[0] && choose({ [role]: target.files[0] }));
}
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
  event.preventDefault();
  const [first, second] = event.dataTransfer.files;
  const isMic = (file) => /mic/i.test(file.name);
  if (second) {
    choose(isMic(first) && !isMic(second) ? { ref: second, mic: first } : { ref: first, mic: second });
  } else if (first) {
    choose({ [event.target.closest?.("label")?.htmlFor ?? (isMic(first) || chosen.ref ? "mic" : "ref")]: first });
  }
});

element("live").addEventListener("click", async ({ target }) => {
  const say = sayIn("live-status");
  target.disabled = true;
  try {
    stopLive?.();
    stopLive = stopLive ? null : await startLive(await wasm, chosen.ref, say);
  } catch (error) {
    say(`Error: ${error.message}`);
  }
  target.textContent = stopLive ? "Stop" : "Start";
  target.disabled = false;
});
sayIn("status")("Waiting for two files.");
