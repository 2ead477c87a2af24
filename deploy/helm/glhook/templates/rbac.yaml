{{- define "glhook.rules.namespaced" }}
- apiGroups: [glhook.dev]
  resources: [gitlabconnections]
  verbs: [list, watch]
# patch is for the finalizer.
- apiGroups: [glhook.dev]
  resources: [projectwebhooks, groupwebhooks, systemwebhooks, projectwebhooksets]
  verbs: [list, watch, patch]
# The children of Sets, and the owner references on them.
- apiGroups: [glhook.dev]
  resources: [projectwebhooks]
  verbs: [create, delete]
- apiGroups: [glhook.dev]
  resources: [projectwebhooksets/finalizers]
  verbs: [update]
- apiGroups: [glhook.dev]
  resources: [gitlabconnections/status, projectwebhooks/status, groupwebhooks/status, systemwebhooks/status, projectwebhooksets/status]
  verbs: [patch]
# Watched as metadata; only those that a resource names are read.
- apiGroups: [""]
  resources: [secrets, configmaps]
  verbs: [list, watch]
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create]
{{- if ne (toString .Values.rbac.gitops) "false" }}
# For deployedBy and fluxReceiverRef. Watched only in a namespace where a resource asks.
- apiGroups: [argoproj.io]
  resources: [applications]
  verbs: [list, watch]
- apiGroups: [source.toolkit.fluxcd.io]
  resources: [gitrepositories]
  verbs: [list, watch]
- apiGroups: [notification.toolkit.fluxcd.io]
  resources: [receivers]
  verbs: [list, watch]
{{- end }}
{{- end }}

{{- define "glhook.rules.ownerId" }}
# Its UID is the default owner ID.
- apiGroups: [""]
  resources: [namespaces]
  resourceNames: [kube-system]
  verbs: [get]
{{- end }}

{{- define "glhook.rules.cluster" }}
{{- include "glhook.rules.namespaced" . }}
- apiGroups: [glhook.dev]
  resources: [clustergitlabconnections]
  verbs: [list, watch]
- apiGroups: [glhook.dev]
  resources: [clustergitlabconnections/status]
  verbs: [patch]
# Grants select namespaces by their labels.
- apiGroups: [""]
  resources: [namespaces]
  verbs: [list, watch]
{{- if not .Values.ownerId }}
{{- include "glhook.rules.ownerId" . }}
{{- end }}
{{- end }}

{{- define "glhook.rules.lease" }}
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [get, list, create, update]
{{- end }}

{{- /* A role with one of the sets of rules above, and its binding. With no namespace it is a ClusterRole. */}}
{{- define "glhook.role" }}
{{- $kind := ternary "ClusterRole" "Role" (empty .namespace) }}
{{- range $suffix := list "" "Binding" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}{{ $suffix }}
metadata:
  name: {{ $.name }}
  {{- with $.namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "glhook.labels" (list $.root "operator") | nindent 4 }}
{{- if $suffix }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $.name }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "glhook.serviceAccount" $.root }}, namespace: {{ quote $.root.Release.Namespace }}}
{{- else }}
rules:
  {{- include (printf "glhook.rules.%s" $.rules) $.root | trim | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}

{{- if .Values.rbac.create }}
{{- $name := include "glhook.name" . }}
{{- /* Outside the release's namespace a name must say which release it is of. */}}
{{- $qualified := printf "%s:%s" .Release.Namespace $name | quote }}
{{- include "glhook.role" (dict "root" . "name" (printf "%s-lease" $name) "namespace" .Release.Namespace "rules" "lease") }}
{{- if .Values.watchNamespaces }}
{{- range .Values.watchNamespaces }}
{{- include "glhook.role" (dict "root" $ "name" $qualified "namespace" . "rules" "namespaced") }}
{{- end }}
{{- if not .Values.ownerId }}
{{- include "glhook.role" (dict "root" . "name" (printf "%s:%s:owner-id" .Release.Namespace $name | quote) "namespace" "kube-system" "rules" "ownerId") }}
{{- end }}
{{- else }}
{{- include "glhook.role" (dict "root" . "name" $qualified "namespace" "" "rules" "cluster") }}
{{- if .Values.rbac.aggregate }}
{{- range $role, $verbs := dict "view" "get, list, watch" "edit" "create, update, patch, delete, deletecollection" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ printf "%s:%s:%s" $.Release.Namespace $name $role | quote }}
  labels:
    {{- include "glhook.labels" (list $ "operator") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [glhook.dev]
    resources: [gitlabconnections, projectwebhooks, groupwebhooks, systemwebhooks, projectwebhooksets]
    verbs: [{{ $verbs }}]
{{- end }}
{{- end }}
{{- end }}
{{- end }}
