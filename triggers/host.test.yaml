# `ratewatch test` runs these. `0+10x3` is 0 10 20, `7x3` is 7 7 7, and `_` is a step without a row.
- name: a burst of drops fires, but not on loopback
  trigger: dropped-packets
  interval: 1m
  series:
    - {labels: {host: a, device: eth0, direction: receive}, values: 0x30 500x30}
    - {labels: {host: a, device: lo, direction: receive}, values: 0x30 500x30}
  expect:
    - {at: 31m, notice: firing, value: 500, group: {host: a, device: eth0, direction: receive}}
    - {at: 46m, notice: resolved, value: 0}

- name: a reboot is no burst of drops
  trigger: dropped-packets
  interval: 1m
  series:
    - {labels: {host: a, device: eth0, direction: receive}, values: 9000x30 0x30}
  expect: []

- name: a disk that gains ten points warns for an hour
  trigger: disk-filling-fast
  interval: 5m
  series:
    - {labels: {host: a, mountpoint: /}, values: 0.4x24 0.5x24}
  expect:
    - {at: 2h5m, notice: firing, value: 0.1, severity: warning}
    - {at: 3h5m, notice: resolved}

- name: a disk that hovers at the limit warns once, then turns critical
  trigger: disk-nearly-full
  interval: 5m
  series:
    - {labels: {host: a, mountpoint: /}, values: 0.8 0.91 0.89 0.91 0.98 0.5}
  expect:
    - {at: 6m, notice: firing, severity: warning}
    - {at: 21m, notice: firing, severity: critical}
    - {at: 26m, notice: resolved}

- name: a leak warns, and a short peak does not
  trigger: memory-climbing
  interval: 5m
  series:
    - {labels: {host: leaking}, values: 0.2+0.03x18}
    - {labels: {host: busy}, values: 0.2x8 0.7 0.2x9}
  expect:
    - {at: 1h5m, notice: firing, group: {host: leaking}}

- name: only a long busy stretch warns
  trigger: cpu-saturated
  interval: 1m
  series:
    - {labels: {host: a}, values: 1x20 0.1x5}
    - {labels: {host: b}, values: 1x10 0.1x15}
  expect:
    - {at: 16m, notice: firing, group: {host: a}}
    - {at: 22m, notice: resolved, group: {host: a}}
