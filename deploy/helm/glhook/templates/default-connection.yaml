{{- with .Values.defaultConnection }}
{{- if .existingSecret }}
{{- if $.Values.watchNamespaces }}
{{- fail "defaultConnection makes a ClusterGitLabConnection, which an operator with watchNamespaces cannot read; create a GitLabConnection named default in each namespace instead" }}
{{- end }}
apiVersion: glhook.dev/v1alpha1
kind: ClusterGitLabConnection
metadata:
  name: default
  labels:
    {{- include "glhook.labels" (list $ "operator") | nindent 4 }}
    app.kubernetes.io/managed-by: {{ $.Release.Service }}
  annotations:
    meta.helm.sh/release-name: {{ $.Release.Name | quote }}
    meta.helm.sh/release-namespace: {{ $.Release.Namespace | quote }}
    argocd.argoproj.io/sync-options: SkipDryRunOnMissingResource=true
    {{- /*
    Helm refuses a release that holds a kind which the cluster does not know yet. So until the CRD exists this is
    a hook, which runs after it does. The label and annotations above let the next upgrade adopt it.
    */}}
    {{- if not ($.Capabilities.APIVersions.Has "glhook.dev/v1alpha1/ClusterGitLabConnection") }}
    helm.sh/hook: post-install,post-upgrade
    {{- end }}
spec:
  url: {{ quote .url }}
  token:
    secretKeyRef: {name: {{ quote .existingSecret }}, key: {{ quote .secretKey }}}
  {{- with .caBundle }}
  caBundle:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  requestsPerSecond: {{ int .requestsPerSecond }}
  grants:
    {{- toYaml .grants | nindent 4 }}
{{- end }}
{{- end }}
