"""Finds the echo's delay and drift, and says when to be cautious. `tracker` joins the parts."""
