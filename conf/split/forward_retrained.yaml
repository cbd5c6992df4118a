# As forward, but train anew before each period, on everything earlier.
kind: forward
train_share: 0.4
retrain: true
