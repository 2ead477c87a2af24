# Applies your webhooks, and is Ready only when GitLab has them. A Stalled one fails it at once.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: webhooks
  namespace: flux-system
spec:
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./webhooks
  # The Kustomization that applies release.yaml, with wait: true.
  dependsOn:
    - name: glhook
  interval: 10m
  prune: true
  wait: true
  timeout: 5m
