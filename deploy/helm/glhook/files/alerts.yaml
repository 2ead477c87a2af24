# A replica's series end when it stops leading, so the rules keep its last values for 5 minutes. Then a change of leader
# neither resolves an alert nor starts its `for` again. They take the maximum, since shards report the same connections.
groups:
  - name: glhook
    rules:
      - alert: GlhookHasNoLeader
        # For each shard that has been seen within 6 hours, or else for all.
        expr: >-
          (max by (namespace, name) (max_over_time(leader_election_master_status{name=~"glhook-.*"}[6h]))
          unless on (namespace, name) leader_election_master_status == 1)
          or on () absent(leader_election_master_status{name=~"glhook-.*"} == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No replica of glhook holds the Lease {{ $labels.name }}, so hooks are neither changed nor repaired."
      - alert: GlhookNotWatching
        expr: min by (watched_namespace) (last_over_time(glhook_watching[5m])) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "glhook cannot watch the namespace {{ $labels.watched_namespace }}. Restore its Role, or take it out of watchNamespaces."
      - alert: GlhookConnectionDown
        expr: min by (connection) (last_over_time(glhook_connection_ready[5m])) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.connection }} cannot be used, so its hooks are neither changed nor checked. Its status says why."
      - alert: GlhookChecksOverdue
        expr: max by (connection) (last_over_time(glhook_checks_overdue_seconds[5m])) > 1800
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Checks through {{ $labels.connection }} are over half an hour late, so a Ready status may be out of date."
      - alert: GlhookObjectsStalled
        expr: >-
          max by (kind, reason) (glhook_objects{condition="Stalled", status="True"}
          or (last_over_time(glhook_objects{condition="Stalled", status="True"}[5m]) unless on (job, instance) glhook_objects)) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Objects of kind {{ $labels.kind }} need a person ({{ $labels.reason }}). Run kubectl get glhook -A."
      - alert: GlhookObjectsNotConverging
        # Not by reason, which can alternate.
        expr: >-
          max by (kind) (glhook_objects{condition="Reconciling", status="True"}
          or (last_over_time(glhook_objects{condition="Reconciling", status="True"}[5m]) unless on (job, instance) glhook_objects)) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Objects of kind {{ $labels.kind }} have not healed by themselves. Run kubectl get glhook -A."
      - alert: GlhookRemovalsPending
        expr: max(last_over_time(glhook_pending_removals[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A Set would remove more hooks than its maxRemovals allows, and waits for approval. Run kubectl get pwhs -A.
      - alert: GlhookCanariesFailing
        expr: max(last_over_time(glhook_canaries_failing[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An edit of a Set fails on its canaries, and is held back from the other hooks. Run kubectl get pwhs -A.
      - alert: GlhookHookDisabled
        expr: max(last_over_time(glhook_hooks_disabled[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: GitLab has disabled hooks and is dropping their events.
      - alert: GlhookDeliveriesFailing
        expr: >-
          max(glhook_objects{condition="Delivering", status="False", kind!="ProjectWebhookSet", reason!="HookDisabled"}
          or (last_over_time(glhook_objects{condition="Delivering", status="False", kind!="ProjectWebhookSet", reason!="HookDisabled"}[5m])
          unless on (job, instance) glhook_objects)) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Some hooks are not getting their deliveries through.
      - alert: GlhookDeliveriesNotResent
        # A counter that is above 0 at a new pod's first scrape shows no increase.
        expr: >-
          sum((max_over_time(glhook_deliveries_not_resent_total[1h]) unless last_over_time(glhook_deliveries_not_resent_total[1d] offset 1h))
          or increase(glhook_deliveries_not_resent_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Failed deliveries were given up and never arrived. The log says which and why; search for NotResent.
      - alert: GlhookGitLabErrors
        expr: >-
          sum(rate(glhook_gitlab_requests_total{code=~"429|5..|none"}[15m]))
          / sum(rate(glhook_gitlab_requests_total[15m])) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over a quarter of the requests to GitLab fail or are rate limited.
      - alert: GlhookHookLeftBehind
        # A counter that is above 0 at a new pod's first scrape shows no increase.
        expr: >-
          sum((max_over_time(glhook_hooks_left_behind_total[1h]) unless last_over_time(glhook_hooks_left_behind_total[1d] offset 1h))
          or increase(glhook_hooks_left_behind_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A hook could not be removed and may still be delivering. The log names it; search for HookLeftBehind.
      - alert: GlhookTokenExpiring
        expr: min by (connection) (last_over_time(glhook_token_expiry_timestamp_seconds[5m])) - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The token of {{ $labels.connection }} expires within 14 days."
