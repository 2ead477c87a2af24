image:
  # No image is published: build one, push it, and name it here.
  repository: glhook
  # Default: the chart's appVersion.
  tag: ""
  # Wins over the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Default: the release's name, with -glhook added if it lacks that.
fullnameOverride: ""

# One replica works and the others stand by.
replicaCount: 1

# Names this installation in the mark on each hook. Default: the UID of the namespace kube-system.
# Set it if the cluster may ever be rebuilt, and never change it.
ownerId: ""
# With any, the operator gets Roles in these namespaces and no ClusterRole, so it serves no ClusterGitLabConnection.
watchNamespaces: []
# A label selector: handle only these webhooks and Sets, as one shard.
selector: ""
# A label selector: read only these Secrets.
secretSelector: ""
# Connections may use only these GitLabs. Empty: any.
allowedGitLabUrls: []
concurrency: 16
secretResync: 24h
deletionGrace: 10m
# How long a replaced hook stays, with its events off, for what GitLab has queued for it. 0s deletes it at once.
drainPeriod: 5m
logFormat: json
logLevel: info

# With existingSecret set, the chart makes a ClusterGitLabConnection named default.
defaultConnection:
  # A Secret in the release's namespace that holds the API token.
  existingSecret: ""
  secretKey: token
  url: https://gitlab.com
  # {configMapKeyRef: {name: ca, key: ca.crt}}, or secretKeyRef.
  caBundle: {}
  # {secretName: mtls}: a Secret with tls.crt and tls.key.
  clientCertificate: {}
  # For a gateway: [{name: CF-Access-Client-Secret, valueFrom: {secretKeyRef: {name: gateway, key: secret}}}].
  headers: []
  insecureSkipVerify: false
  requestsPerSecond: 20
  # This lends the token to every namespace for every project and any URL. Narrow it in a shared cluster.
  grants:
    - namespaces: ["*"]
      paths: ["**"]
      # destinations: ["https://*.acme.example", "http://argocd-server.argocd.svc"]

crds:
  # They are upgraded with the release, and kept when it is uninstalled. Turn this off for a second release.
  install: true

rbac:
  create: true
  # Lets the built-in roles view and edit read and write the namespaced kinds. Has no effect with watchNamespaces.
  aggregate: true
  # With watchNamespaces: an admission policy keeps the operator's Role in a namespace that is being deleted until its
  # webhooks are gone. Without it, delete the webhooks first. The policy is cluster-scoped.
  outlastWebhooks: true
  # Lets the operator read Argo CD Applications, and Flux GitRepositories and Receivers: for deployedBy and fluxReceiverRef.
  gitops: true

serviceAccount:
  create: true
  name: ""
  annotations: {}

# For calls to GitLab, and the relay's calls to its receiver. Each can be http://, socks5:// or socks5h://.
proxy:
  httpProxy: ""
  httpsProxy: ""
  noProxy: ""

# The request fits 1,000 hooks and the limit 10,000 twice over: see docs/performance.md.
resources:
  requests:
    cpu: 20m
    memory: 32Mi
  limits:
    memory: 128Mi

# These, down to extraEnv, apply to the relay's pods too.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []
extraEnv: []

# More flags for `glhook run`.
extraArgs: []

podDisruptionBudget:
  enabled: false
  maxUnavailable: 1

networkPolicy:
  enabled: false
  # The peers that may scrape the metrics. Empty: any.
  metricsFrom: []
  # DNS is always allowed. This must cover the API server, and GitLab or the proxy.
  egress:
    - ports:
        - {port: 443, protocol: TCP}
        - {port: 6443, protocol: TCP}

# Both need the Prometheus Operator's CRDs.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
alerts:
  enabled: false
  labels: {}

# Turns Naver Cloud SourceCommit deliveries into GitLab ones: see docs/relay.md.
relay:
  enabled: false
  forwardTo: ""
  # A Secret with the keys secret (for the path) and token (for the receiver).
  existingSecret: ""
  defaultBranch: master
  events: [push, tag_push]
  replicaCount: 1
  resources:
    requests:
      cpu: 10m
      memory: 16Mi
    limits:
      memory: 128Mi
