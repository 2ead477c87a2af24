groups:
  - name: glhook
    rules:
      - alert: GlhookHasNoLeader
        expr: absent(leader_election_master_status{name=~"glhook-.*"} == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No replica of glhook is working, so hooks are neither changed nor repaired.
      - alert: GlhookNotWatching
        expr: min by (watched_namespace) (glhook_watching) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "glhook cannot watch the namespace {{ $labels.watched_namespace }}. Restore its Role, or take it out of watchNamespaces."
      - alert: GlhookConnectionDown
        expr: min by (connection) (glhook_connection_ready) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.connection }} cannot be used, so its hooks are neither changed nor checked. Its status says why."
      - alert: GlhookChecksOverdue
        expr: max by (connection) (glhook_checks_overdue_seconds) > 1800
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Checks through {{ $labels.connection }} are over half an hour late, so a Ready status may be out of date."
      - alert: GlhookObjectsStalled
        expr: sum by (kind, reason) (glhook_objects{condition="Stalled", status="True"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of kind {{ $labels.kind }} need a person ({{ $labels.reason }}). Run kubectl get glhook -A."
      - alert: GlhookObjectsNotConverging
        expr: sum by (kind, reason) (glhook_objects{condition="Reconciling", status="True"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of kind {{ $labels.kind }} have not healed by themselves ({{ $labels.reason }})."
      - alert: GlhookHookDisabled
        expr: sum(glhook_hooks_disabled) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "GitLab has disabled {{ $value }} hooks and is dropping their events."
      - alert: GlhookDeliveriesFailing
        expr: sum(glhook_objects{condition="Delivering", status="False", kind!="ProjectWebhookSet"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} hooks are not getting their deliveries through."
      - alert: GlhookGitLabErrors
        expr: >-
          sum(rate(glhook_gitlab_requests_total{code=~"429|5..|none"}[15m]))
          / sum(rate(glhook_gitlab_requests_total[15m])) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over a quarter of the requests to GitLab fail or are rate limited.
      - alert: GlhookHookLeftBehind
        expr: sum(increase(glhook_hooks_left_behind_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A hook could not be removed and may still be delivering. The log names it; search for HookLeftBehind.
      - alert: GlhookTokenExpiring
        expr: glhook_token_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The token of {{ $labels.connection }} expires within 14 days."
