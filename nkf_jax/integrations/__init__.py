"""The canceller in voice agents' frameworks: `pipecat` and `livekit`, each with its extra."""
