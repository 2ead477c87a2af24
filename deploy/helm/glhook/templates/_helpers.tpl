{{- define "glhook.name" -}}
{{- $derived := ternary .Release.Name (printf "%s-glhook" .Release.Name) (contains "glhook" .Release.Name) -}}
{{- default $derived .Values.fullnameOverride | trunc 50 | trimSuffix "-" -}}
{{- end -}}

{{- define "glhook.serviceAccount" -}}
{{- default (include "glhook.name" .) .Values.serviceAccount.name -}}
{{- end -}}

{{/* The next three take a list of the root context and a component. */}}
{{- define "glhook.selector" -}}
app.kubernetes.io/name: glhook
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{- define "glhook.labels" -}}
{{ include "glhook.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
{{- end -}}

{{- define "glhook.metadata" -}}
name: {{ include "glhook.name" (first .) }}{{ if ne (last .) "operator" }}-{{ last . }}{{ end }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "glhook.labels" . | nindent 2 }}
{{- end -}}

{{- define "glhook.podMetadata" -}}
labels:
  {{- include "glhook.labels" . | nindent 2 }}
  {{- with (first .).Values.podLabels }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- with (first .).Values.podAnnotations }}
annotations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end -}}

{{/* What the operator's and the relay's pods share. */}}
{{- define "glhook.podSpec" -}}
{{- /* A Service named glhook would otherwise put GLHOOK_* variables into the pod. */ -}}
enableServiceLinks: false
securityContext:
  {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
{{- with get $.Values $field }}
{{ dict $field . | toYaml }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "glhook.container" -}}
{{- $image := .Values.image -}}
image: {{ printf "%s%s" $image.repository (ternary (printf "@%s" $image.digest) (printf ":%s" (default .Chart.AppVersion $image.tag)) (ne $image.digest "")) | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
securityContext:
  {{- toYaml .Values.securityContext | nindent 2 }}
ports:
  - {name: http, containerPort: 8080, protocol: TCP}
livenessProbe:
  httpGet: {path: /healthz, port: http}
  timeoutSeconds: 5
readinessProbe:
  httpGet: {path: /readyz, port: http}
  periodSeconds: 5
  timeoutSeconds: 5
env:
  - {name: RUST_LOG, value: {{ .Values.logLevel }}}
  - {name: GLHOOK_LOG_FORMAT, value: {{ .Values.logFormat }}}
  {{- range $name, $value := dict "HTTP_PROXY" .Values.proxy.httpProxy "HTTPS_PROXY" .Values.proxy.httpsProxy "NO_PROXY" .Values.proxy.noProxy }}
  {{- with $value }}
  - {name: {{ $name }}, value: {{ quote . }}}
  {{- end }}
  {{- end }}
  {{- with .Values.extraEnv }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end -}}

{{- define "glhook.service" -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "glhook.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "glhook.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 8080, targetPort: http, protocol: TCP}
{{- end -}}

{{/* How the CRD from charts/crds came to be, "applied" or "created", while no release owns it. Else nothing. */}}
{{- define "glhook.earlyCrd" -}}
{{- $live := lookup "apiextensions.k8s.io/v1" "CustomResourceDefinition" "" "clustergitlabconnections.glhook.dev" -}}
{{- if and $live (not (dig "metadata" "annotations" "meta.helm.sh/release-name" "" $live)) -}}
{{- $applied := false -}}
{{- range $live.metadata.managedFields -}}
{{- $applied = or $applied (eq .operation "Apply") -}}
{{- end -}}
{{- ternary "applied" "created" (and $applied .Release.IsInstall (semverCompare ">=4.0.0-0" .Capabilities.HelmVersion.Version)) -}}
{{- end -}}
{{- end -}}
