apiVersion: v1
kind: Secret
metadata:
  name: gitlab
stringData:
  token: glpat-replace-me # scope api; role Maintainer for projects, Owner for groups
---
apiVersion: glhook.dev/v1alpha1
kind: GitLabConnection
metadata:
  name: default # webhooks in this namespace use it without naming it
spec:
  url: https://gitlab.example.com
  token:
    secretKeyRef: {name: gitlab, key: token}
