{{- /*
A namespace that is deleted loses its Role along with its webhooks, and then nobody may remove their finalizers. This
keeps the Role and its binding until the namespace reports that no object has that finalizer. It gives the operator no
permission, and applies only while a watched namespace is terminating, so it holds up no upgrade or uninstall.
*/ -}}
{{- if and .Values.rbac.create .Values.watchNamespaces (ne (toString .Values.rbac.outlastWebhooks) "false") }}
{{- $name := printf "%s.%s.glhook.dev" (include "glhook.name" .) .Release.Namespace }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels:
    {{- include "glhook.labels" (list . "operator") | nindent 4 }}
spec:
  failurePolicy: Ignore
  matchConstraints:
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          operator: In
          values: {{ toJson .Values.watchNamespaces }}
    resourceRules:
      - apiGroups: [rbac.authorization.k8s.io]
        apiVersions: [v1]
        resources: [roles, rolebindings]
        operations: [DELETE]
  matchConditions:
    - name: the-operators
      expression: oldObject.metadata.name == '{{ .Release.Namespace }}:{{ include "glhook.name" . }}'
  validations:
    - expression: >-
        !has(namespaceObject.metadata.deletionTimestamp)
        || has(namespaceObject.status.conditions) && namespaceObject.status.conditions.exists(c,
          c.type == 'NamespaceFinalizersRemaining' && !c.message.contains('glhook.dev/finalizer'))
      message: glhook needs this until it has removed the namespace's hooks
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels:
    {{- include "glhook.labels" (list . "operator") | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
{{- end }}
