// Reads and writes sound.

const OTHERWISE = 48000;

export const energy = (signal) => signal.reduce((sum, x) => sum + x * x, 1e-12);

export function mixedDown(channels) {
  if (channels.length === 1) return channels[0];
  return channels[0].map((_, i) => channels.reduce((sum, channel) => sum + channel[i], 0) / channels.length);
}

// A browser does not tell a file's rate, so it is read from the header, where that is simple.
function rateOf(bytes) {
  const view = new DataView(bytes);
  const head = new TextDecoder("latin1").decode(bytes.slice(0, 1 << 16));
  const after = (mark, skip, read) => head.includes(mark) && read(head.indexOf(mark) + skip);
  const little = (at) => view.getUint32(at, true);
  const mpeg = (at) => {
    const word = view.getUint32(at);
    return word >>> 21 === 0x7ff && [44100, 48000, 32000][(word >> 10) & 3] / [4, 0, 2, 1][(word >> 19) & 3];
  };
  const readers = {
    RIFF: () => after("fmt ", 12, little),
    fLaC: () => view.getUint32(18) >>> 12,
    OggS: () => after("OpusHead", 12, little) || after("\x01vorbis", 12, little),
    ID3: () => mpeg(10 + [6, 7, 8, 9].reduce((size, at) => 128 * size + view.getUint8(at), 0)),
    "\xff": () => mpeg(0),
    "": () => after("mp4a", 28, (at) => view.getUint16(at)),
  };
  try {
    const rate = Object.entries(readers).find(([magic]) => head.startsWith(magic))[1]();
    return rate >= 8000 && rate <= 192000 ? rate : OTHERWISE;
  } catch {
    return OTHERWISE;
  }
}

export async function decode(file) {
  const bytes = await file.arrayBuffer();
  return new OfflineAudioContext(1, 1, rateOf(bytes)).decodeAudioData(bytes).catch(() => {
    throw new Error(`${file.name}: this browser cannot read it as audio`);
  });
}

export function wav(signal, rate) {
  const bytes = 2 * signal.length;
  const header = new Uint32Array([0, 36 + bytes, 0, 0, 16, 0x10001, rate, 2 * rate, 0x100002, 0, bytes]);
  for (const [at, text] of [[0, "RIFF"], [8, "WAVEfmt "], [36, "data"]]) {
    new Uint8Array(header.buffer).set(new TextEncoder().encode(text), at);
  }
  const samples = new Int16Array(signal.length);
  signal.forEach((x, i) => (samples[i] = Math.min(Math.max(Math.round(x * 32768), -32768), 32767)));
  return new Blob([header, samples], { type: "audio/wav" });
}
