# Each class's weight is a small core, multiplied along each mode by a factor.
kind: tucker
rank: [16, 6, 4] # channel, frequency, time
