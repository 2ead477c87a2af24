# Needs GitLab Premium. On the free tier, use a ProjectWebhookSet.
apiVersion: glhook.dev/v1alpha1
kind: GroupWebhook
metadata:
  name: audit
spec:
  group: acme
  url: https://ci.example.com/audit
  events: [member, subgroup, project]
