"""Faces that touch without matching: faults, pinch-outs and hanging nodes."""
