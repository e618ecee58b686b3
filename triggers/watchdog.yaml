# Uptime always rises, so this fires soon after the start and stays firing. That proves the
# whole way from collecting to delivering. Send it to a dead man's switch, which raises
# the alarm when the hourly reminder stops.
name: watchdog
description: The alerting pipeline works. This alert is meant to be firing.
dataset: host
calculate: RATE_MAX(system.uptime)
group_by: host
duration: 10s
every: 5s
delay: 1s
threshold: {above: 0, severity: info}
repeat: 1h
