{{- $operator := list . "operator" }}
{{- if .Values.serviceAccount.create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "glhook.serviceAccount" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "glhook.labels" $operator | nindent 4 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "glhook.metadata" $operator | nindent 2 }}
spec:
  replicas: {{ .Values.replicaCount }}
  selector:
    matchLabels:
      {{- include "glhook.selector" $operator | nindent 6 }}
  template:
    metadata:
      {{- include "glhook.podMetadata" $operator | nindent 6 }}
    spec:
      serviceAccountName: {{ include "glhook.serviceAccount" . }}
      {{- include "glhook.podSpec" . | nindent 6 }}
      containers:
        - name: operator
          args:
            - run
            - --leader-elect
            - --lease-name={{ include "glhook.name" . }}
            - --concurrency={{ .Values.concurrency }}
            - --secret-resync={{ .Values.secretResync }}
            - --deletion-grace={{ .Values.deletionGrace }}
            - --drain-period={{ .Values.drainPeriod | default "5m" }}
            {{- range $flag, $value := dict "owner-id" .Values.ownerId "selector" .Values.selector "secret-selector" .Values.secretSelector }}
            {{- with $value }}
            - {{ printf "--%s=%s" $flag . | quote }}
            {{- end }}
            {{- end }}
            {{- range .Values.watchNamespaces }}
            - --namespace={{ . }}
            {{- end }}
            {{- range .Values.allowedGitLabUrls }}
            - {{ printf "--allow-gitlab-url=%s" . | quote }}
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          {{- include "glhook.container" . | nindent 10 }}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
---
{{ include "glhook.service" $operator }}
{{- if .Values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "glhook.metadata" $operator | nindent 2 }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels:
      {{- include "glhook.selector" $operator | nindent 6 }}
{{- end }}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "glhook.metadata" $operator | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "glhook.selector" $operator | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - {port: http, protocol: TCP}
      {{- with .Values.networkPolicy.metricsFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    {{- with .Values.networkPolicy.egress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
