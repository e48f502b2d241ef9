"""Audio in and out, atomic writes, workdirs, figures and escaping."""
