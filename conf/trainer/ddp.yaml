# Every GPU of each node. On a CPU, set trainer.devices to a number of processes.
accelerator: auto
devices: auto
