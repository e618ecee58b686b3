name: the watchdog fires at once and reminds every hour
trigger: watchdog
interval: 5s
series:
  - {labels: {host: a}, values: 0+5x730}
expect:
  - {at: 15s, notice: firing, severity: info}
  - {at: 1h15s, notice: repeat}
