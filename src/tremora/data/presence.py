"""What the data and the network of `recipe=frames` agree on."""

from enum import IntEnum

FRAMES_PER_EVENT, FRAMES_PER_CLIP = 8, 64


class Presence(IntEnum):
    """What is known of a class at one time. In a mixture of two recordings, the higher value holds."""

    ABSENT = 0
    UNSURE = 1
    WEAK_LABEL = 2
    """It is in this clip, but not necessarily at this time."""
    PRESENT = 3
