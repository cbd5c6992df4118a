"""Maps of a catalogue, neighbours and labelling queues."""
