// Cleans two whole recordings. Whether an alignment is right is for the canceller's own tracker to say.

import { asReference, Canceller, LATENCY, mixedDown, SAMPLE_RATE } from "./nkf.js";
import { proposals } from "./offset.js";
import { soundsLikeEcho } from "./roles.js";
import { energy } from "./sound.js";

const PIECE = Math.round(SAMPLE_RATE / 4);
const LEAD = Math.round(0.04 * SAMPLE_RATE); // of the delay is left to the tracker
const TRIED = 20 * SAMPLE_RATE;
const REHEARSED = 10 * SAMPLE_RATE;
const SILENT = 1e-10; // a mean power

function shifted(signal, by) {
  if (by <= 0) return signal.subarray(-by);
  const out = new Float32Array(signal.length + by);
  out.set(signal, by);
  return out;
}

// The start of the stretch with the most sound.
function busiest(signal) {
  const levels = Array.from({ length: Math.ceil(signal.length / PIECE) }, (_, i) => energy(signal.subarray(i * PIECE, (i + 1) * PIECE)) ** 0.25);
  const sums = levels.map((_, i) => levels.slice(i, i + TRIED / PIECE).reduce((sum, x) => sum + x));
  return PIECE * sums.reduce((best, x, i) => (x > sums[best] ? i : best), 0);
}

// Gives the output, and the delay in samples at each moment at which the tracker heard an echo.
function cancel(canceller, ref, mic, report = () => {}) {
  const [late, delays] = [new Float32Array(mic.length + LATENCY), []];
  for (let at = 0; at < late.length; at += PIECE) {
    report(at / late.length);
    canceller.process(ref.map((c) => c.subarray(at, at + PIECE)), mic.subarray(at), late.subarray(at, at + PIECE));
    if (canceller.status.echoFound) delays.push((canceller.status.delayMs * SAMPLE_RATE) / 1000);
  }
  return { out: late.subarray(LATENCY), delays };
}

// The samples by which the echo follows the reference, if the tracker finds one under this shift.
function confirmed(canceller, ref, mic, start, shift) {
  const from = Math.max(start + shift, 0);
  canceller.reset();
  const { delays } = cancel(canceller, [shifted(ref, shift).subarray(from)], mic.subarray(from, from + TRIED));
  return delays.length ? shift + Math.round(delays.sort((a, b) => a - b)[delays.length >> 1]) : null;
}

// The smallest lag wins, since a reference may repeat. A microphone that leads has a negative one.
function findLag(canceller, ref, mic, start) {
  const proposed = proposals(ref, mic, start, start + TRIED);
  const follows = confirmed(canceller, ref, mic, start, 0);
  const leads = confirmed(canceller, mic, ref, start, 0);
  if (follows !== null && leads !== null) return (proposed[0] ?? leads - follows) >= 0 ? follows : -leads - 1;
  if (follows !== null || leads !== null) return follows ?? -leads - 1;
  for (const lag of proposed.sort((a, b) => Math.abs(a) - Math.abs(b))) {
    const found = confirmed(canceller, ref, mic, start, lag - LEAD);
    if (found !== null) return found;
  }
  return null;
}

// `ref` and `mic` each hold a Float32Array for each channel.
export function cleanRecording(module, ref, mic, mayLead, report) {
  const [played, heard, canceller] = [mixedDown(ref), mixedDown(mic), new Canceller(module)];
  if (energy(heard) < SILENT * heard.length) return { problem: "silent microphone" };
  if (energy(played) < SILENT * played.length) return { problem: "silent reference" };
  const shared = heard.reduce((sum, x, i) => sum + x * (played[i] ?? 0), 0);
  if (shared ** 2 > 0.9999 * energy(played) * energy(heard)) return { problem: "same" };
  const start = busiest(played);
  const lag = findLag(canceller, played, heard, start);
  const from = Math.max(start, -lag);
  const isEcho = soundsLikeEcho(played.subarray(from, from + TRIED), heard.subarray(from + lag, from + lag + TRIED));
  // An echo comes later than its source, and sounds like one. If neither holds, the user must say.
  if (lag < 0 && !isEcho && !mayLead) return { problem: "early", seconds: -lag / SAMPLE_RATE };

  const shift = lag < 0 || lag > SAMPLE_RATE ? lag - LEAD : 0;
  const aligned = asReference(ref).map((x) => shifted(x, shift));
  canceller.reset();
  // It hears the opening twice, and so knows the room from the first word.
  if (lag !== null) cancel(canceller, aligned, heard.subarray(0, REHEARSED));
  const started = performance.now();
  const { out, delays } = cancel(canceller, aligned, heard, report);
  const ends = played.length + (lag ?? 0);
  return {
    played,
    heard,
    cleaned: out,
    mayBeSwapped: !mayLead && (lag < 0 || !isEcho),
    delayMs: lag === null || !delays.length ? null : (1000 * lag) / SAMPLE_RATE,
    refEndsAt: ends < heard.length - SAMPLE_RATE ? ends / SAMPLE_RATE : null,
    factor: (performance.now() - started) / 1000 / (heard.length / SAMPLE_RATE),
  };
}
