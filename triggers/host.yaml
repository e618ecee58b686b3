# The counter only ever grows; its rate says how many were dropped lately.
# `counter` keeps a reboot, which sets it back to zero, from reading as a fall.
- name: dropped-packets
  description: Packets are being dropped
  dataset: host
  calculate: RATE_MAX(system.network.dropped)
  counter: true
  where: device != lo
  group_by: [host, device, direction]
  duration: 15m
  threshold: {above: 100, recover: 20}

# Growth warns hours before a level would. Utilization runs from 0 to 1,
# so this is five points of the disk within an hour.
- name: disk-filling-fast
  description: A filesystem is filling up fast
  dataset: host
  calculate: RATE_MAX(system.filesystem.utilization)
  group_by: [host, mountpoint]
  duration: 1h
  every: 5m
  threshold: {above: 0.05, recover: 0.01, severity: warning}

# `recover` keeps a disk that hovers at the limit from alerting again and again.
- name: disk-nearly-full
  description: A filesystem is nearly full
  dataset: host
  calculate: MAX(system.filesystem.utilization)
  group_by: [host, mountpoint]
  duration: 5m
  threshold:
    - {above: 0.9, recover: 0.88, severity: warning}
    - {above: 0.97, recover: 0.95, severity: critical}

# Averages pass over short peaks, and `for` over a single busy stretch.
- name: memory-climbing
  description: Memory use keeps climbing, as it does in a leak
  dataset: host
  calculate: RATE_AVG(system.memory.utilization)
  group_by: host
  duration: 30m
  every: 5m
  threshold: {above: 0.1, severity: warning}
  for: 30m

- name: cpu-saturated
  description: The processors have been busy for a long time
  dataset: host
  calculate: AVG(system.cpu.utilization)
  group_by: host
  duration: 5m
  threshold: {above: 0.9, recover: 0.75, severity: warning}
  for: 15m
