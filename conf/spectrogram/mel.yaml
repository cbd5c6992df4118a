# Mel bands: even below 700 Hz and logarithmic above, so on seismic data the same as linear.
scale: mel
