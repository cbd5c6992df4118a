# Log-spaced bands. Window and frequency range are chosen from the data.
scale: log
height: 64
width: 64
channels: [peak, noise, peak]
