"""Pure tensor mathematics. Leading axes are batch axes throughout."""
