# acme/gitops tells a Flux Receiver of its pushes.
#
# The Receiver's path is derived from its token, so the Secret holds both and they rotate together:
#   token=$(openssl rand -hex 32)
#   path=$(printf %s "${token}gitlabflux-system" | sha256sum | cut -d' ' -f1)    # token, name, namespace
#   kubectl -n flux-system create secret generic gitlab-receiver --from-literal=token="$token" --from-literal=path="$path"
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
    - {kind: GitRepository, name: flux-system}
---
apiVersion: glhook.dev/v1alpha1
kind: ProjectWebhook
metadata:
  name: flux
  namespace: flux-system
spec:
  project: acme/gitops
  url: https://flux.example.com/hook/{path}
  events: [push, tag_push] # the Receiver answers 400 to any that it does not list
  token:
    secretKeyRef: {name: gitlab-receiver, key: token}
  urlVariables:
    - name: path
      valueFrom:
        secretKeyRef: {name: gitlab-receiver, key: path}
  delivery: {testOnChange: push, reenable: true}
