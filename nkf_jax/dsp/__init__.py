"""Array maths. It opens no file."""
