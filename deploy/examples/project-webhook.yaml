apiVersion: v1
kind: Secret
metadata:
  name: ci
stringData:
  token: first-token
  bearer: first-bearer
  path: hard-to-guess
---
apiVersion: glhook.dev/v1alpha1
kind: ProjectWebhook
metadata:
  name: ci
spec:
  project: acme/shop
  url: https://ci.example.com/hook/{path}
  description: Starts builds
  events: [push, merge_requests]
  token:
    secretKeyRef: {name: ci, key: token}
  customHeaders:
    - {name: X-Team, value: shop}
    - name: Authorization
      prefix: "Bearer "
      valueFrom:
        secretKeyRef: {name: ci, key: bearer}
  urlVariables:
    - name: path
      valueFrom:
        secretKeyRef: {name: ci, key: path}
