/** In hertz, of the arrays that a `Canceller` takes. A node resamples by itself. */
export const SAMPLE_RATE: number;
/** The samples by which the output lags the microphone. */
export const LATENCY: number;
/** The loudspeakers that are cancelled apart. Any other number of channels is mixed down. */
export const REF_CHANNELS: number;

export interface Status {
  echoFound: boolean;
  delayMs: number;
  driftPpm: number;
  echoRemovedDb: number;
  voiceProbability: number;
}

export interface Canceller {
  /** Takes any number of samples, with an array for each channel that was played, and gives as many. */
  process(ref: Float32Array[], mic: Float32Array, out?: Float32Array): Float32Array;
  reset(): void;
  readonly status: Status;
}

export function createCanceller(): Promise<Canceller>;

/** Input 0 is the microphone, and input 1 what is played. Its port posts a `Status` now and then. */
export function createNode(context: BaseAudioContext): Promise<AudioWorkletNode>;
