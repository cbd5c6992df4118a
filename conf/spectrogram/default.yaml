# Log-spaced bands. Window and frequency range are chosen from the data.
scale: log
