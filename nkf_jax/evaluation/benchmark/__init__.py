"""Speed and memory, measured beside WebRTC AEC3."""
