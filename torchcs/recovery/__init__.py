"""Named methods, `inpaint`, `reconstruct`, and the trained models."""
