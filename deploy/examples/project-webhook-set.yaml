apiVersion: glhook.dev/v1alpha1
kind: ProjectWebhookSet
metadata:
  name: deploy
spec:
  projects:
    group: acme
    include: ["acme/services/**"]
  template:
    spec:
      url: https://ci.example.com/deploy/$(project.path)
      events: [push, tag_push]
      delivery:
        monitor: true
        reenable: true
        resendFailed: {maxAge: 1h, maxAttempts: 3}
