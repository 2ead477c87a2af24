apiVersion: glhook.dev/v1alpha1
kind: ProjectWebhook
metadata:
  name: ci
spec:
  project: acme/shop
  url: https://ci.example.com/hook
  token:
    secretKeyRef: {name: ci, key: token}
  delivery: {testOnChange: push} # so a token that the receiver refuses fails the commit
