# Installs glhook from your copy of this repository.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: glhook
  namespace: flux-system
spec:
  url: https://gitlab.example.com/platform/glhook.git
  ref: {branch: main}
  interval: 1h
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata:
  name: glhook
  namespace: flux-system
spec:
  releaseName: glhook
  targetNamespace: glhook-system
  interval: 1h
  install: {createNamespace: true}
  chart:
    spec:
      chart: deploy/helm/glhook
      # Without this, a changed chart is ignored until its version moves.
      reconcileStrategy: Revision
      sourceRef: {kind: GitRepository, name: glhook}
  values:
    image: {repository: registry.example.com/glhook}
    ownerId: prod
    defaultConnection: {existingSecret: gitlab, url: https://gitlab.example.com}
