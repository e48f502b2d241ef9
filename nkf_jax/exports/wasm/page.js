// Joins the page's controls to its two modes.

import { cleanFiles, forget, say } from "./files.js";
import { startLive } from "./live.js";
import { DENOISES, HAS_OTHER } from "./nkf.js";

const NAMES = { ref: /ref|lpb|loopback|far|play|speaker/i, mic: /mic|near/i };
const element = (id) => document.getElementById(id);
const chosen = {};
let stopLive = null;
let isStarting = false;

async function load(name) {
  const response = await fetch(name);
  if (!response.ok) throw new Error(`${name}: not found beside this page`);
  return new File([await response.blob()], name);
}

const loadWasm = async () => (await load(element("denoise").checked === DENOISES ? "nkf.wasm" : "other.wasm")).arrayBuffer();

function choose(files, { mayLead = false, isGuess = false } = {}) {
  for (const [role, file] of Object.entries(files)) {
    chosen[role] = file;
    element(`${role}-name`).textContent = file.name;
  }
  chosen.mayLead = mayLead;
  element("guess").hidden = !isGuess;
  const { ref, mic } = chosen;
  if (ref && mic) cleanFiles(loadWasm(), ref, mic, mayLead);
  else if (ref || mic) say(`Now the ${ref ? "microphone" : "reference"}.`);
}

// By its name, where that is plain.
function roleOf(file) {
  const roles = Object.keys(NAMES).filter((role) => NAMES[role].test(file.name));
  return roles.length === 1 ? roles[0] : null;
}

for (const role of ["ref", "mic"]) {
  element(role).addEventListener("change", ({ target }) => {
    if (target.files[0]) choose({ [role]: target.files[0] });
    target.value = ""; // or the same file could not be picked again
  });
}
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
  event.preventDefault();
  const [first, second] = event.dataTransfer.files;
  if (second) {
    const [a, b] = [first, second].map(roleOf);
    const isReversed = a !== b && (a === "mic" || b === "ref");
    choose(isReversed ? { ref: second, mic: first } : { ref: first, mic: second }, { isGuess: true });
  } else if (first) {
    const target = event.target.closest?.("label.file")?.htmlFor;
    choose({ [target ?? roleOf(first) ?? (chosen.ref ? "mic" : "ref")]: first });
  }
});

element("example").addEventListener("click", () =>
  Promise.all([load("example_ref.wav"), load("example_mic.wav")])
    .then(([ref, mic]) => choose({ ref, mic }))
    .catch((error) => say(`Error: ${error.message}`)),
);
element("swap").addEventListener("click", () => choose({ ref: chosen.mic, mic: chosen.ref }));
element("apart").addEventListener("click", () => choose({}, { mayLead: true }));
element("cancel").addEventListener("click", () => (forget(), say("Cancelled.")));

function showLive(stop, text) {
  stopLive = stop;
  element("live").textContent = stop ? "Stop" : "Start";
  element("live-status").textContent = text;
}

// The button is never disabled, since that would take the keyboard's focus from it.
async function toggleLive() {
  if (isStarting) return;
  if (stopLive) return stopLive(), showLive(null, "Stopped.");
  const fail = (cause) => showLive(null, `Error: ${cause}.`);
  const tell = (text) => (element("live-status").textContent = text);
  isStarting = true;
  try {
    // The switch may move while the microphone opens.
    for (let denoises = null; denoises !== element("denoise").checked; ) {
      denoises = element("denoise").checked;
      stopLive?.();
      showLive(await startLive(await loadWasm(), chosen.ref ?? (await load("example_ref.wav")), tell, fail), "");
    }
  } catch (error) {
    fail(error.message);
  }
  isStarting = false;
}

element("live").addEventListener("click", toggleLive);
element("denoise").checked = DENOISES;
element("denoise").closest("label").hidden = !HAS_OTHER;
element("denoise").addEventListener("change", () => {
  choose({}, chosen);
  if (stopLive && !isStarting) toggleLive().then(toggleLive);
});
const players = [...document.querySelectorAll("audio")];
for (const player of players) player.addEventListener("play", () => players.forEach((other) => other === player || other.pause()));
say("Waiting for two files.");
