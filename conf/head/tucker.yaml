kind: tucker
rank: [8, 4, 3] # channel, frequency, time
