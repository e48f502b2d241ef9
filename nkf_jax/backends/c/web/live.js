// Plays a sound, and cleans the microphone.

import { decode, energy } from "./files.js";
import { REF_CHANNELS, SAMPLE_RATE } from "./nkf.js";
import { drawNext } from "./spectrogram.js";

// Plucked notes, for when no file has been chosen.
function tune(context) {
  const notes = [0, 4, 7, 12, 9, 5, 2, 11, 7, 14, 4, 9];
  const length = Math.round(0.35 * SAMPLE_RATE);
  const sound = context.createBuffer(1, notes.length * length, SAMPLE_RATE);
  const samples = sound.getChannelData(0);
  notes.forEach((note, n) => {
    const period = Math.round(SAMPLE_RATE / (220 * 2 ** (note / 12)));
    for (let i = 0, at = n * length; i < length; i++, at++) {
      samples[at] = i <= period ? 0.5 * (Math.random() - 0.5) : 0.496 * (samples[at - period] + samples[at - period - 1]);
    }
  });
  return sound;
}

function watch(context, node, name) {
  const analyser = node.connect(new AnalyserNode(context, { fftSize: 1024 }));
  const canvas = document.querySelector(`#${name} canvas`);
  const samples = new Float32Array(analyser.fftSize);
  let level = 0;
  return () => {
    analyser.getFloatTimeDomainData(samples);
    drawNext(canvas, samples, -25);
    level += 0.05 * (energy(samples) / samples.length - level);
    return `${Math.round(10 * Math.log10(level))} dB`;
  };
}

// Returns the function that stops it.
export async function startLive(wasm, refFile, say) {
  const sound = refFile && (await decode(refFile));
  // The browser's own processing would get there first, and bend the echo.
  const audio = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  const stream = await navigator.mediaDevices.getUserMedia({ audio });
  const context = new AudioContext({ sampleRate: SAMPLE_RATE });
  let timer;
  const stop = () => {
    clearInterval(timer);
    stream.getTracks().forEach((track) => track.stop());
    context.close();
  };
  try {
    await context.audioWorklet.addModule("worklet.js");
    const canceller = new AudioWorkletNode(context, "nkf", {
      numberOfInputs: 2,
      channelCount: REF_CHANNELS,
      channelCountMode: "explicit",
      outputChannelCount: [1],
      processorOptions: { wasm },
    });
    const mic = context.createMediaStreamSource(stream);
    const player = new AudioBufferSourceNode(context, { buffer: sound ?? tune(context), loop: true });
    mic.connect(canceller, 0, 0);
    player.connect(canceller, 0, 1);
    player.connect(context.destination);
    // A node runs only while it leads to the destination.
    canceller.connect(new GainNode(context, { gain: 0 })).connect(context.destination);
    player.start();
    const [before, after] = [watch(context, mic, "live-heard"), watch(context, canceller, "live-cleaned")];
    timer = setInterval(() => say(`Microphone ${before()}, cleaned ${after()}.`), 30);
  } catch (error) {
    stop();
    throw error;
  }
  return stop;
}
