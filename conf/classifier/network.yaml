# End-to-end fine-tuning; see the head, loss, augment and trainer sections.
name: network
