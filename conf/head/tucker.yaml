kind: tucker
rank: [16, 6, 4] # channel, frequency, time
