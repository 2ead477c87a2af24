{{- if .Values.relay.enabled }}
{{- $relay := list . "relay" }}
# Bound to no role, and its token is not mounted.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "glhook.metadata" $relay | nindent 2 }}
automountServiceAccountToken: false
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "glhook.metadata" $relay | nindent 2 }}
spec:
  replicas: {{ .Values.relay.replicaCount }}
  selector:
    matchLabels:
      {{- include "glhook.selector" $relay | nindent 6 }}
  template:
    metadata:
      {{- include "glhook.podMetadata" $relay | nindent 6 }}
    spec:
      serviceAccountName: {{ include "glhook.name" . }}-relay
      automountServiceAccountToken: false
      {{- include "glhook.podSpec" . | nindent 6 }}
      containers:
        - name: relay
          args:
            - relay
            - {{ printf "--forward-to=%s" (required "relay.forwardTo must name the receiver" .Values.relay.forwardTo) | quote }}
            - {{ printf "--default-branch=%s" .Values.relay.defaultBranch | quote }}
            - --events={{ join "," .Values.relay.events }}
            - --secret-file=/secrets/secret
            - --token-file=/secrets/token
          {{- include "glhook.container" . | nindent 10 }}
          resources:
            {{- toYaml .Values.relay.resources | nindent 12 }}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
      volumes:
        - name: secrets
          secret:
            secretName: {{ required "relay.existingSecret must name a Secret with the keys secret and token" .Values.relay.existingSecret | quote }}
---
{{ include "glhook.service" $relay }}
{{- end }}
