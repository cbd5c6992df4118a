# Malfante (2018, §6.3): a Kaiser window, evenly spaced bands in dB, and a grey image of ImageNet's size.
# The thesis does not give the window's β, or the image's range of levels and of frequencies.
taper: kaiser
overlap: 0.9
scale: linear
low_hz: 0
height: 224
width: 224
channels: [peak, peak, peak]
