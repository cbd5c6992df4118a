# Sliding windows in time and frequency (Malfante 2018). The model needs a background class.
detector: windows
