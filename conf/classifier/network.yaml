# End-to-end fine-tuning; see the head, loss, augment and trainer sections.
name: network
start: machine
fusion: features
probe_events: 2000
calibrate_on: auto
