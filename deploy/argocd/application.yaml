# Installs glhook from your copy of this repository.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: glhook
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://gitlab.example.com/platform/glhook.git
    targetRevision: main
    path: deploy/helm/glhook
    helm:
      # The templates have every CRD; crds/ only repeats one, for `helm install`.
      skipCrds: true
      valuesObject:
        image: {repository: registry.example.com/glhook}
        ownerId: prod
        defaultConnection: {existingSecret: gitlab, url: https://gitlab.example.com}
  destination:
    server: https://kubernetes.default.svc
    namespace: glhook-system
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true, ServerSideApply=true]
