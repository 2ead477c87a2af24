# Every GitLab project that a GitRepository here names tells Flux of its pushes. The Receiver needs a token:
#   kubectl -n flux-system create secret generic gitlab-receiver --from-literal=token="$(openssl rand -hex 32)"
apiVersion: notification.toolkit.fluxcd.io/v1
kind: Receiver
metadata:
  name: gitlab
  namespace: flux-system
spec:
  type: gitlab
  events: [Push Hook, Tag Push Hook]
  secretRef: {name: gitlab-receiver}
  resources:
    - {kind: GitRepository, name: "*", matchLabels: {}} # a push has Flux look at each
---
apiVersion: glhook.dev/v1alpha1
kind: ProjectWebhookSet
metadata:
  name: flux
  namespace: flux-system
spec:
  projects:
    deployedBy: {kind: GitRepository}
  maxRemovals: 10 # more than this at once wait for your approval
  template:
    spec:
      url: https://flux.example.com/hook/{path}
      events: [push, tag_push] # the Receiver answers 400 to any that it does not list
      token:
        secretKeyRef: {name: gitlab-receiver, key: token}
      urlVariables:
        - name: path
          valueFrom:
            fluxReceiverRef: {name: gitlab}
      delivery: {testOnChange: push, reenable: true}
