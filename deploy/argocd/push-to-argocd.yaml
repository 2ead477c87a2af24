# Every GitLab project that an Application here deploys from tells Argo CD of its pushes.
# In Argo CD's namespace, the hooks take their token from the very key that Argo CD checks.
# Set that key first: without it, Argo CD accepts deliveries from anybody.
apiVersion: glhook.dev/v1alpha1
kind: ProjectWebhookSet
metadata:
  name: argocd
  namespace: argocd
spec:
  projects:
    deployedBy: {kind: Application}
  maxRemovals: 10 # more than this at once wait for your approval
  template:
    spec:
      url: https://argocd.example.com/api/webhook
      events: [push, tag_push] # Argo CD answers 400 to any other
      token:
        secretKeyRef: {name: argocd-secret, key: webhook.gitlab.secret}
      delivery: {testOnChange: push, reenable: true}
