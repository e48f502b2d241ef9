"""A folder for each format of `nkf-jax export` that is made from C. No text of a user's goes in."""
