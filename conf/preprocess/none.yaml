# The samples as recorded, in one window.
detrend: none
taper: 0
filter: none
align: start
