apiVersion: glhook.dev/v1alpha1
kind: ProjectWebhookSet
metadata:
  name: deploy
spec:
  projects:
    group: acme
    include: ["acme/services/**"]
  maxRemovals: 10 # more than this at once wait for your approval
  canaries: 2 # an edit of the template goes to this many projects first
  template:
    spec:
      url: https://ci.example.com/deploy/$(project.path)
      events: [push, tag_push]
      delivery:
        monitor: true
        reenable: true
        resendFailed: {maxAge: 1h, maxAttempts: 3}
