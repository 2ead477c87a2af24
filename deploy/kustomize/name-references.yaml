nameReference:
  - kind: Secret
    version: v1
    fieldSpecs:
      - {group: glhook.dev, kind: GitLabConnection, path: spec/token/secretKeyRef/name}
      - {group: glhook.dev, kind: GitLabConnection, path: spec/caBundle/secretKeyRef/name}
      - {group: glhook.dev, kind: GitLabConnection, path: spec/clientCertificate/secretName}
      - {group: glhook.dev, kind: GitLabConnection, path: spec/headers/valueFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: ClusterGitLabConnection, path: spec/token/secretKeyRef/name}
      - {group: glhook.dev, kind: ClusterGitLabConnection, path: spec/caBundle/secretKeyRef/name}
      - {group: glhook.dev, kind: ClusterGitLabConnection, path: spec/clientCertificate/secretName}
      - {group: glhook.dev, kind: ClusterGitLabConnection, path: spec/headers/valueFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: ProjectWebhook, path: spec/token/secretKeyRef/name}
      - {group: glhook.dev, kind: ProjectWebhook, path: spec/signingToken/secretKeyRef/name}
      - {group: glhook.dev, kind: ProjectWebhook, path: spec/customHeaders/valueFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: ProjectWebhook, path: spec/urlVariables/valueFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: GroupWebhook, path: spec/token/secretKeyRef/name}
      - {group: glhook.dev, kind: SystemWebhook, path: spec/token/secretKeyRef/name}
      - {group: glhook.dev, kind: GroupWebhook, path: spec/signingToken/secretKeyRef/name}
      - {group: glhook.dev, kind: SystemWebhook, path: spec/signingToken/secretKeyRef/name}
      - {group: glhook.dev, kind: GroupWebhook, path: spec/customHeaders/valueFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: SystemWebhook, path: spec/customHeaders/valueFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: GroupWebhook, path: spec/urlVariables/valueFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: SystemWebhook, path: spec/urlVariables/valueFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: ProjectWebhookSet, path: spec/template/spec/token/secretKeyRef/name}
      - {group: glhook.dev, kind: ProjectWebhookSet, path: spec/template/spec/signingToken/secretKeyRef/name}
      - {group: glhook.dev, kind: ProjectWebhookSet, path: spec/template/spec/customHeaders/valueFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: ProjectWebhookSet, path: spec/template/spec/urlVariables/valueFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: ProjectWebhook, path: spec/customWebhookTemplateFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: GroupWebhook, path: spec/customWebhookTemplateFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: SystemWebhook, path: spec/customWebhookTemplateFrom/secretKeyRef/name}
      - {group: glhook.dev, kind: ProjectWebhookSet, path: spec/template/spec/customWebhookTemplateFrom/secretKeyRef/name}
      # A Receiver shares its token with the hooks that call it.
      - {group: notification.toolkit.fluxcd.io, kind: Receiver, path: spec/secretRef/name}
  - kind: ConfigMap
    version: v1
    fieldSpecs:
      - {group: glhook.dev, kind: GitLabConnection, path: spec/caBundle/configMapKeyRef/name}
      - {group: glhook.dev, kind: ClusterGitLabConnection, path: spec/caBundle/configMapKeyRef/name}
      - {group: glhook.dev, kind: ProjectWebhook, path: spec/customWebhookTemplateFrom/configMapKeyRef/name}
      - {group: glhook.dev, kind: GroupWebhook, path: spec/customWebhookTemplateFrom/configMapKeyRef/name}
      - {group: glhook.dev, kind: SystemWebhook, path: spec/customWebhookTemplateFrom/configMapKeyRef/name}
      - {group: glhook.dev, kind: ProjectWebhookSet, path: spec/template/spec/customWebhookTemplateFrom/configMapKeyRef/name}
  - kind: Receiver
    group: notification.toolkit.fluxcd.io
    fieldSpecs:
      - {group: glhook.dev, kind: ProjectWebhook, path: spec/urlVariables/valueFrom/fluxReceiverRef/name}
      - {group: glhook.dev, kind: GroupWebhook, path: spec/urlVariables/valueFrom/fluxReceiverRef/name}
      - {group: glhook.dev, kind: SystemWebhook, path: spec/urlVariables/valueFrom/fluxReceiverRef/name}
      - {group: glhook.dev, kind: ProjectWebhookSet, path: spec/template/spec/urlVariables/valueFrom/fluxReceiverRef/name}
  - kind: GitLabConnection
    group: glhook.dev
    fieldSpecs:
      - {group: glhook.dev, kind: ProjectWebhook, path: spec/connectionRef/name}
      - {group: glhook.dev, kind: GroupWebhook, path: spec/connectionRef/name}
      - {group: glhook.dev, kind: SystemWebhook, path: spec/connectionRef/name}
      - {group: glhook.dev, kind: ProjectWebhookSet, path: spec/connectionRef/name}
  - kind: ClusterGitLabConnection
    group: glhook.dev
    fieldSpecs:
      - {group: glhook.dev, kind: ProjectWebhook, path: spec/connectionRef/name}
      - {group: glhook.dev, kind: GroupWebhook, path: spec/connectionRef/name}
      - {group: glhook.dev, kind: SystemWebhook, path: spec/connectionRef/name}
      - {group: glhook.dev, kind: ProjectWebhookSet, path: spec/connectionRef/name}
