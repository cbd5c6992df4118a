# Feature maps of a backbone; see the spectrogram, backbone and pooling sections.
name: deep
sampling_rate: null
