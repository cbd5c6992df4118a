# A backbone's map of every frame, for recipe=frames; see the spectrogram and backbone sections.
name: frames
sampling_rate: null
step_s: auto
