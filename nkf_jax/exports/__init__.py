"""A folder for each format of `nkf-jax export`. No text of a user's goes in."""
