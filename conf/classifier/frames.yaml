# The head of recipe=frames and its training; see the head, loss, augment and trainer sections.
name: frames
unlabelled: background  # or ignore, if the boxes do not list every event
width: 5
mixing:
  share: 0.5
  level_db: 10.0
  speed: 0.1
  pitch: 0.02
  tilt_db: 6.0
