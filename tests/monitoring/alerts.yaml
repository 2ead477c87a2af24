# Run by `cargo xtask consumers --only rules`. A value is one minute.
rule_files: [../../deploy/helm/glhook/files/alerts.yaml]
tests:
  - name: with no replica ever seen, and then one
    interval: 1m
    input_series:
      - series: 'leader_election_master_status{job="glhook", instance="a", name="glhook-1"}'
        values: _x10 1x10
    promql_expr_test:
      - {eval_time: 6m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHasNoLeader"}) or vector(0)'}
      - {eval_time: 12m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHasNoLeader"}) or vector(0)'}

  - name: each shard needs a leader
    interval: 1m
    input_series:
      - series: 'leader_election_master_status{job="glhook", instance="a", name="glhook-1"}'
        values: 1x10 stale _x28 1x20
      - series: 'leader_election_master_status{job="glhook", instance="b", name="glhook-2"}'
        values: 1x20 0x9 1x30
    promql_expr_test:
      - {eval_time: 10m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHasNoLeader"}) or vector(0)'}
      - {eval_time: 17m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHasNoLeader"}) or vector(0)'}
      - {eval_time: 28m, exp_samples: [value: 2], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHasNoLeader"}) or vector(0)'}
      - {eval_time: 35m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHasNoLeader"}) or vector(0)'}
      - {eval_time: 45m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHasNoLeader"}) or vector(0)'}

  - name: a change of leader is no alert
    interval: 1m
    input_series:
      - series: 'leader_election_master_status{job="glhook", instance="a", name="glhook-1"}'
        values: 1x10 stale
      - series: 'leader_election_master_status{job="glhook", instance="b", name="glhook-1"}'
        values: 0x11 1x20
    promql_expr_test:
      - {eval_time: 12m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHasNoLeader"}) or vector(0)'}
      - {eval_time: 20m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHasNoLeader"}) or vector(0)'}

  - name: NotWatching fires through two changes of leader, and clears
    interval: 1m
    input_series:
      - series: 'glhook_watching{job="glhook", instance="a", watched_namespace="shop"}'
        values: 0x7 stale
      - series: 'glhook_watching{job="glhook", instance="b", watched_namespace="shop"}'
        values: _x10 0x5 stale
      - series: 'glhook_watching{job="glhook", instance="c", watched_namespace="shop"}'
        values: _x18 0x7 1x10
    promql_expr_test:
      - {eval_time: 9m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookNotWatching"}) or vector(0)'}
      - {eval_time: 10m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookNotWatching"}) or vector(0)'}
      - {eval_time: 17m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookNotWatching"}) or vector(0)'}
      - {eval_time: 19m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookNotWatching"}) or vector(0)'}
      - {eval_time: 27m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookNotWatching"}) or vector(0)'}

  - name: ConnectionDown fires through two changes of leader, and clears
    interval: 1m
    input_series:
      - series: 'glhook_connection_ready{job="glhook", instance="a", connection="c"}'
        values: 0x2 stale
      - series: 'glhook_connection_ready{job="glhook", instance="b", connection="c"}'
        values: _x5 0x5 stale
      - series: 'glhook_connection_ready{job="glhook", instance="c", connection="c"}'
        values: _x13 0x7 1x10
    promql_expr_test:
      - {eval_time: 4m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookConnectionDown"}) or vector(0)'}
      - {eval_time: 5m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookConnectionDown"}) or vector(0)'}
      - {eval_time: 12m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookConnectionDown"}) or vector(0)'}
      - {eval_time: 14m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookConnectionDown"}) or vector(0)'}
      - {eval_time: 22m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookConnectionDown"}) or vector(0)'}

  - name: ChecksOverdue fires through two changes of leader, and clears
    interval: 1m
    input_series:
      - series: 'glhook_checks_overdue_seconds{job="glhook", instance="a", connection="c"}'
        values: 2000x2 stale
      - series: 'glhook_checks_overdue_seconds{job="glhook", instance="b", connection="c"}'
        values: _x5 2000x5 stale
      - series: 'glhook_checks_overdue_seconds{job="glhook", instance="c", connection="c"}'
        values: _x13 2000x7 0x10
    promql_expr_test:
      - {eval_time: 4m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookChecksOverdue"}) or vector(0)'}
      - {eval_time: 5m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookChecksOverdue"}) or vector(0)'}
      - {eval_time: 12m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookChecksOverdue"}) or vector(0)'}
      - {eval_time: 14m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookChecksOverdue"}) or vector(0)'}
      - {eval_time: 22m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookChecksOverdue"}) or vector(0)'}

  - name: RemovalsPending fires through two changes of leader, and clears
    interval: 1m
    input_series:
      - series: 'glhook_pending_removals{job="glhook", instance="a", kind="ProjectWebhookSet"}'
        values: 1x2 stale
      - series: 'glhook_pending_removals{job="glhook", instance="b", kind="ProjectWebhookSet"}'
        values: _x5 1x5 stale
      - series: 'glhook_pending_removals{job="glhook", instance="c", kind="ProjectWebhookSet"}'
        values: _x13 1x7 0x10
    promql_expr_test:
      - {eval_time: 4m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookRemovalsPending"}) or vector(0)'}
      - {eval_time: 5m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookRemovalsPending"}) or vector(0)'}
      - {eval_time: 12m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookRemovalsPending"}) or vector(0)'}
      - {eval_time: 14m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookRemovalsPending"}) or vector(0)'}
      - {eval_time: 22m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookRemovalsPending"}) or vector(0)'}

  - name: CanariesFailing fires through two changes of leader, and clears
    interval: 1m
    input_series:
      - series: 'glhook_canaries_failing{job="glhook", instance="a", kind="ProjectWebhookSet"}'
        values: 1x2 stale
      - series: 'glhook_canaries_failing{job="glhook", instance="b", kind="ProjectWebhookSet"}'
        values: _x5 1x5 stale
      - series: 'glhook_canaries_failing{job="glhook", instance="c", kind="ProjectWebhookSet"}'
        values: _x13 1x7 0x10
    promql_expr_test:
      - {eval_time: 4m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookCanariesFailing"}) or vector(0)'}
      - {eval_time: 5m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookCanariesFailing"}) or vector(0)'}
      - {eval_time: 12m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookCanariesFailing"}) or vector(0)'}
      - {eval_time: 14m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookCanariesFailing"}) or vector(0)'}
      - {eval_time: 22m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookCanariesFailing"}) or vector(0)'}

  - name: HookDisabled fires through two changes of leader, and clears
    interval: 1m
    input_series:
      - series: 'glhook_hooks_disabled{job="glhook", instance="a", kind="ProjectWebhook"}'
        values: 1x2 stale
      - series: 'glhook_hooks_disabled{job="glhook", instance="b", kind="ProjectWebhook"}'
        values: _x5 1x5 stale
      - series: 'glhook_hooks_disabled{job="glhook", instance="c", kind="ProjectWebhook"}'
        values: _x13 1x7 0x10
    promql_expr_test:
      - {eval_time: 4m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHookDisabled"}) or vector(0)'}
      - {eval_time: 5m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHookDisabled"}) or vector(0)'}
      - {eval_time: 12m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHookDisabled"}) or vector(0)'}
      - {eval_time: 14m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHookDisabled"}) or vector(0)'}
      - {eval_time: 22m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHookDisabled"}) or vector(0)'}

  - name: ObjectsStalled fires through two changes of leader, and clears
    interval: 1m
    input_series:
      - series: 'glhook_objects{job="glhook", instance="a", kind="ProjectWebhook", condition="Stalled", status="True", reason="Conflict"}'
        values: 1x12 stale
      - series: 'glhook_objects{job="glhook", instance="b", kind="ProjectWebhook", condition="Stalled", status="True", reason="Conflict"}'
        values: _x15 1x5 stale
      - series: 'glhook_objects{job="glhook", instance="c", kind="ProjectWebhook", condition="Stalled", status="True", reason="Conflict"}'
        values: _x23 1x7 stale
      - series: 'glhook_objects{job="glhook", instance="c", kind="GitLabConnection", condition="Ready", status="True", reason="Connected"}'
        values: _x23 1x20
    promql_expr_test:
      - {eval_time: 14m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookObjectsStalled"}) or vector(0)'}
      - {eval_time: 15m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookObjectsStalled"}) or vector(0)'}
      - {eval_time: 22m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookObjectsStalled"}) or vector(0)'}
      - {eval_time: 24m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookObjectsStalled"}) or vector(0)'}
      - {eval_time: 32m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookObjectsStalled"}) or vector(0)'}

  - name: ObjectsNotConverging fires through two changes of leader, and clears
    interval: 1m
    input_series:
      - series: 'glhook_objects{job="glhook", instance="a", kind="ProjectWebhook", condition="Reconciling", status="True", reason="ProjectNotFound"}'
        values: 1x27 stale
      - series: 'glhook_objects{job="glhook", instance="b", kind="ProjectWebhook", condition="Reconciling", status="True", reason="ProjectNotFound"}'
        values: _x30 1x5 stale
      - series: 'glhook_objects{job="glhook", instance="c", kind="ProjectWebhook", condition="Reconciling", status="True", reason="ProjectNotFound"}'
        values: _x38 1x7 stale
      - series: 'glhook_objects{job="glhook", instance="c", kind="GitLabConnection", condition="Ready", status="True", reason="Connected"}'
        values: _x38 1x20
    promql_expr_test:
      - {eval_time: 29m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookObjectsNotConverging"}) or vector(0)'}
      - {eval_time: 30m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookObjectsNotConverging"}) or vector(0)'}
      - {eval_time: 37m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookObjectsNotConverging"}) or vector(0)'}
      - {eval_time: 39m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookObjectsNotConverging"}) or vector(0)'}
      - {eval_time: 47m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookObjectsNotConverging"}) or vector(0)'}

  - name: DeliveriesFailing fires through two changes of leader, and clears
    interval: 1m
    input_series:
      - series: 'glhook_objects{job="glhook", instance="a", kind="ProjectWebhook", condition="Delivering", status="False", reason="DeliveriesFailing"}'
        values: 1x27 stale
      - series: 'glhook_objects{job="glhook", instance="b", kind="ProjectWebhook", condition="Delivering", status="False", reason="DeliveriesFailing"}'
        values: _x30 1x5 stale
      - series: 'glhook_objects{job="glhook", instance="c", kind="ProjectWebhook", condition="Delivering", status="False", reason="DeliveriesFailing"}'
        values: _x38 1x7 stale
      - series: 'glhook_objects{job="glhook", instance="c", kind="GitLabConnection", condition="Ready", status="True", reason="Connected"}'
        values: _x38 1x20
    promql_expr_test:
      - {eval_time: 29m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookDeliveriesFailing"}) or vector(0)'}
      - {eval_time: 30m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookDeliveriesFailing"}) or vector(0)'}
      - {eval_time: 37m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookDeliveriesFailing"}) or vector(0)'}
      - {eval_time: 39m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookDeliveriesFailing"}) or vector(0)'}
      - {eval_time: 47m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookDeliveriesFailing"}) or vector(0)'}

  - name: trouble that ends before its time is no alert
    interval: 1m
    input_series:
      - series: 'glhook_objects{job="glhook", instance="a", kind="ProjectWebhook", condition="Stalled", status="True", reason="Conflict"}'
        values: 1x12 stale
      - series: 'glhook_objects{job="glhook", instance="a", kind="GitLabConnection", condition="Ready", status="True", reason="Connected"}'
        values: 1x30
    promql_expr_test:
      - {eval_time: 16m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookObjectsStalled"}) or vector(0)'}

  - name: a reason that alternates
    interval: 1m
    input_series:
      - series: 'glhook_objects{job="glhook", instance="a", kind="ProjectWebhook", condition="Reconciling", status="True", reason="RateLimited"}'
        values: 1x9 stale _x9 1x9 stale
      - series: 'glhook_objects{job="glhook", instance="a", kind="ProjectWebhook", condition="Reconciling", status="True", reason="GitLabUnavailable"}'
        values: _x10 1x9 stale _x9 1x9
    promql_expr_test:
      - {eval_time: 35m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookObjectsNotConverging"}) or vector(0)'}

  - name: a disabled hook is one alert
    interval: 1m
    input_series:
      - series: 'glhook_hooks_disabled{job="glhook", instance="a", kind="ProjectWebhook"}'
        values: 1x40
      - series: 'glhook_objects{job="glhook", instance="a", kind="ProjectWebhook", condition="Delivering", status="False", reason="HookDisabled"}'
        values: 1x40
      - series: 'glhook_objects{job="glhook", instance="a", kind="ProjectWebhookSet", condition="Delivering", status="False", reason="HookDisabled"}'
        values: 1x40
    promql_expr_test:
      - {eval_time: 35m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname=~"Glhook(HookDisabled|DeliveriesFailing)"}) or vector(0)'}

  - name: requests fail, and then work
    interval: 1m
    input_series:
      - series: 'glhook_gitlab_requests_total{job="glhook", instance="a", code="502"}'
        values: 0+60x20 1200x30
      - series: 'glhook_gitlab_requests_total{job="glhook", instance="a", code="200"}'
        values: 0+60x51
    promql_expr_test:
      - {eval_time: 18m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookGitLabErrors"}) or vector(0)'}
      - {eval_time: 45m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookGitLabErrors"}) or vector(0)'}

  - name: failed deliveries are given up
    interval: 1m
    input_series:
      - series: 'glhook_deliveries_not_resent_total{job="glhook", instance="a", kind="ProjectWebhook"}'
        values: 0x90 3x90
    promql_expr_test:
      - {eval_time: 80m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookDeliveriesNotResent"}) or vector(0)'}
      - {eval_time: 92m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookDeliveriesNotResent"}) or vector(0)'}
      - {eval_time: 160m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookDeliveriesNotResent"}) or vector(0)'}

  - name: a hook is left behind by a pod that has long run
    interval: 1m
    input_series:
      - series: 'glhook_hooks_left_behind_total{job="glhook", instance="a", kind="ProjectWebhook"}'
        values: 0x90 1x90
    promql_expr_test:
      - {eval_time: 80m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHookLeftBehind"}) or vector(0)'}
      - {eval_time: 92m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHookLeftBehind"}) or vector(0)'}
      - {eval_time: 160m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHookLeftBehind"}) or vector(0)'}

  - name: a hook is left behind before a pod's first scrape
    interval: 1m
    input_series:
      - series: 'glhook_hooks_left_behind_total{job="glhook", instance="a", kind="ProjectWebhook"}'
        values: 0x10 stale
      - series: 'glhook_hooks_left_behind_total{job="glhook", instance="b", kind="ProjectWebhook"}'
        values: _x12 1x90
    promql_expr_test:
      - {eval_time: 10m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHookLeftBehind"}) or vector(0)'}
      - {eval_time: 13m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHookLeftBehind"}) or vector(0)'}
      - {eval_time: 80m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookHookLeftBehind"}) or vector(0)'}

  - name: a token that two shards use expires, and is replaced
    interval: 1m
    input_series:
      - series: 'glhook_token_expiry_timestamp_seconds{job="glhook", instance="a", connection="c"}'
        values: 86400x10 8640000x10
      - series: 'glhook_token_expiry_timestamp_seconds{job="shard", instance="b", connection="c"}'
        values: 86400x4 stale
    promql_expr_test:
      - {eval_time: 3m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookTokenExpiring"}) or vector(0)'}
      - {eval_time: 7m, exp_samples: [value: 1], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookTokenExpiring"}) or vector(0)'}
      - {eval_time: 12m, exp_samples: [value: 0], expr: 'count(ALERTS{alertstate="firing", alertname="GlhookTokenExpiring"}) or vector(0)'}
