// Plays a sound, and cleans the microphone.

import { decode, energy } from "./sound.js";
import { drawNext } from "./spectrogram.js";

const REFUSALS = {
  NotAllowedError: "the microphone was refused. Allow it in the address bar's site settings, and press Start again",
  NotFoundError: "no microphone was found",
  NotReadableError: "the microphone cannot be opened. Another program may be using it",
};
const SILENT_MS = 3000;

async function openMicrophone() {
  if (!navigator.mediaDevices) throw new Error("a microphone needs this page on https or on localhost");
  // The browser's own processing would get there first, and bend the echo.
  const audio = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  return navigator.mediaDevices.getUserMedia({ audio }).catch((error) => {
    throw new Error(REFUSALS[error.name] ?? error.message);
  });
}

// Returns a function that draws the node's latest sound, and gives its power.
function watch(context, node, name) {
  const analyser = node.connect(new AnalyserNode(context, { fftSize: 1024 }));
  const canvas = document.querySelector(`#${name} canvas`);
  const samples = new Float32Array(analyser.fftSize);
  let level = 0;
  return () => {
    analyser.getFloatTimeDomainData(samples);
    drawNext(canvas, samples, -25);
    level += 0.05 * (energy(samples) / samples.length - level);
    return { decibels: Math.round(10 * Math.log10(level)), isSilent: !samples.some(Boolean) };
  };
}

// Returns the function that stops it. If it fails later, it stops and calls `fail`.
export async function startLive(wasm, refFile, say, fail) {
  const buffer = await decode(refFile);
  const stream = await openMicrophone();
  // At the device's own rate, since Firefox may refuse a microphone at any other.
  const context = new AudioContext();
  let timer;
  const stop = () => {
    clearInterval(timer);
    stream.getTracks().forEach((track) => track.stop());
    if (context.state !== "closed") context.close();
  };
  const end = (cause) => (stop(), fail(cause));
  try {
    await context.audioWorklet.addModule("worklet.js");
    const canceller = new AudioWorkletNode(context, "nkf", {
      numberOfInputs: 2,
      outputChannelCount: [1],
      processorOptions: { wasm },
    });
    let status = {};
    canceller.port.onmessage = ({ data }) => (status = data);
    canceller.onprocessorerror = () => end("the canceller stopped working");
    stream.getAudioTracks()[0].addEventListener("ended", () => end("the microphone was lost"));
    const mic = context.createMediaStreamSource(stream);
    const player = new AudioBufferSourceNode(context, { buffer, loop: true });
    mic.connect(canceller, 0, 0);
    player.connect(canceller, 0, 1);
    player.connect(context.destination);
    // A node runs only while it leads to the destination.
    canceller.connect(new GainNode(context, { gain: 0 })).connect(context.destination);
    player.start();
    const watched = [watch(context, mic, "live-heard"), watch(context, canceller, "live-cleaned")];
    let heardAt = performance.now();
    timer = setInterval(() => {
      const [before, after] = watched.map((look) => look());
      if (!before.isSilent) heardAt = performance.now();
      if (performance.now() - heardAt > SILENT_MS) return say("The microphone gives only silence. Is it muted?");
      const echo = status.echoFound ? `The echo is ${status.delayMs.toFixed(0)} ms late.` : "No echo is heard.";
      say(`Microphone ${before.decibels} dB, cleaned ${after.decibels} dB. ${echo}`);
    }, 30);
  } catch (error) {
    stop();
    throw error;
  }
  return stop;
}
