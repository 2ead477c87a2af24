{{- $kind := "glhook.dev/v1alpha1/ClusterGitLabConnection" }}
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
    Helm refuses a release that holds a kind which the cluster does not know yet, and installs charts/crds only on an
    install. So in an upgrade that brings the CRDs this is a hook. The label and annotations above let the next adopt it.
    */}}
    {{- if and $.Release.IsUpgrade (not ($.Capabilities.APIVersions.Has $kind)) }}
    helm.sh/hook: post-upgrade,post-rollback
    {{- end }}
spec:
  url: {{ quote .url }}
  token:
    secretKeyRef: {name: {{ quote .existingSecret }}, key: {{ quote .secretKey }}}
  {{- with .caBundle }}
  caBundle:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with .clientCertificate }}
  clientCertificate:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with .headers }}
  headers:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- if .insecureSkipVerify }}
  insecureSkipVerify: true
  {{- end }}
  requestsPerSecond: {{ int .requestsPerSecond }}
  grants:
    {{- toYaml .grants | nindent 4 }}
{{- else if and $.Release.IsUpgrade (or $.Values.crds.install (not $.Values.watchNamespaces)) ($.Capabilities.APIVersions.Has $kind) }}
{{- /*
A connection that a hook made, as the chart 0.1.0 does on an install, is in no revision, and Helm would leave it lending
the token. A hook of the same name, which grants nothing, takes its place and is deleted.
*/}}
{{- $left := dig "metadata" "annotations" dict (lookup "glhook.dev/v1alpha1" "ClusterGitLabConnection" "" "default") }}
{{- if and (get $left "helm.sh/hook") (eq (get $left "meta.helm.sh/release-name") $.Release.Name) (eq (get $left "meta.helm.sh/release-namespace") $.Release.Namespace) }}
apiVersion: glhook.dev/v1alpha1
kind: ClusterGitLabConnection
metadata:
  name: default
  annotations:
    helm.sh/hook: post-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  token:
    secretKeyRef: {name: none, key: none}
{{- end }}
{{- end }}
{{- end }}
