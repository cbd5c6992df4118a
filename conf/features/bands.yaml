# The spectrum, and how each band rises, peaks and dies away, for every trace.
name: bands
