# Train once on the earliest events, and score the later periods.
kind: forward
train_share: 0.4
retrain: false
