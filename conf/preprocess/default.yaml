# Rate, band, window and alignment are chosen from the data.
window_s: auto
