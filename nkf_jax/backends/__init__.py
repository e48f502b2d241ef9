"""What runs or exports a step."""
