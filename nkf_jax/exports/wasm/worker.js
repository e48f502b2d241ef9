// Works away from the page, so that it stays alive and can cancel.

import { cleanRecording } from "./recording.js";
import { wav } from "./sound.js";
import { picture } from "./spectrogram.js";

onmessage = ({ data: { module, ref, mic, mayLead } }) => {
  const { played, heard, cleaned, ...facts } = cleanRecording(module, ref, mic, mayLead, (progress) => postMessage({ progress }));
  const shown = (signal, scale) => signal && { sound: wav(signal), pixels: picture(signal, scale) };
  postMessage({ ...facts, played: shown(played, played), heard: shown(heard, heard), cleaned: shown(cleaned, heard) });
};
