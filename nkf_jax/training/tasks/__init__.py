"""What is learned: `echo` trains a canceller, and `noise` the denoiser that follows one."""
