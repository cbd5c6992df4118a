scale: log
