"""What follows the learned filter and its suppressor. Each stage has its own state and settings."""
