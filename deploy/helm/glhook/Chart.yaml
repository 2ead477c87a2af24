apiVersion: v2
name: glhook
description: Keeps GitLab webhooks equal to Kubernetes resources
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
keywords: [gitlab, webhook, operator]
dependencies:
  - {name: crds, version: 0.1.0, condition: crds.install}
