# Held-out events, scored at stations that training never saw.
kind: stations
station_sets: 2
