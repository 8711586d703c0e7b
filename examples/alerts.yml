# Prometheus alert rules for a fleet. Name this file under `rule_files`, and scrape the
# --metrics-port of `cachesrv serve`. `cachesrv status` gives the name that goes with an id.
groups:
  - name: codedcache
    rules:
      - alert: CodedcacheBoxSilent
        expr: codedcache_client_silent == 1
        for: 10m # After a long stop of the server, the boxes get time to come back.
        labels: {severity: warning}
        annotations:
          summary: The box with id {{ $labels.id }} has been silent for over a day.

      # The next two leave out a silent box, whose last report may be long out of date.
      - alert: CodedcacheBoxFailing
        expr: >-
          codedcache_client_disk{state!="working"} == 1
          unless ignoring (state) codedcache_client_silent == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The disk of the box with id {{ $labels.id }} is {{ $labels.state }}.

      - alert: CodedcacheBoxOnTcp
        expr: codedcache_client_last_on_tcp == 1 unless codedcache_client_silent == 1
        for: 1h # A fade puts a box on TCP for a few minutes.
        labels: {severity: warning}
        annotations:
          summary: Multicast does not serve the box with id {{ $labels.id }}, which so saves less.
