"""C generated from the traced step, and the runtime in `runtime/` that it is built with."""
