# Applies your webhooks, and is Ready only when GitLab has them. webhooks/ beside this file is an example of its path.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: webhooks
  namespace: flux-system
spec:
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./webhooks
  # Remove this if your manifests name their own namespaces. Another namespace makes other objects, with other hooks.
  targetNamespace: flux-system
  # The Kustomization that applies release.yaml, with wait: true.
  dependsOn:
    - name: glhook
  interval: 10m
  # A cure outside Git, such as a project that is created, shows at the next try.
  retryInterval: 30s
  prune: true
  wait: true
  timeout: 5m
  # Flux would wait out the timeout for whatever may heal by itself, and hold back the commit that corrects it. These
  # reasons mostly mean a typo, so they fail at once. `kubectl get glhook -A` shows which it was.
  healthCheckExprs:
    - apiVersion: &version glhook.dev/v1alpha1
      kind: ProjectWebhook
      current: &current >-
        has(status.conditions) && status.conditions.exists(c, c.type in ['Ready', 'Suspended'] && c.status == 'True')
      failed: &failed >-
        has(status.conditions) && status.conditions.exists(c, c.type == 'Stalled')
        || has(status.conditions) && !status.conditions.exists(c, c.type == 'Suspended')
        && (status.conditions.filter(c, c.type == 'Ready') + (has(status.failures) ? status.failures : [])).exists(c,
        c.reason.endsWith('NotFound') || c.reason in ['KindNotInstalled', 'Unauthorized', 'TestFailed', 'CanariesFailing'])
    - {apiVersion: *version, kind: GroupWebhook, current: *current, failed: *failed}
    - {apiVersion: *version, kind: SystemWebhook, current: *current, failed: *failed}
    - {apiVersion: *version, kind: ProjectWebhookSet, current: *current, failed: *failed}
    - {apiVersion: *version, kind: GitLabConnection, current: *current, failed: *failed}
    - {apiVersion: *version, kind: ClusterGitLabConnection, current: *current, failed: *failed}
