{{- /*
Helm never upgrades what is in crds/, so these are templates; their annotations save them from an uninstall or a prune.

One of them has been installed already, from charts/crds, and Helm refuses to take over what lacks its ownership
metadata. So until that is there, this CRD is a hook that adds it, and the next upgrade adopts the CRD. Such a hook
needs server-side apply; without that it is left out, and NOTES.txt says what to run.
*/ -}}
{{- if .Values.crds.install }}
{{- $early := include "glhook.earlyCrd" . }}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
{{- $crd := $.Files.Get $path | fromYaml }}
{{- $annotations := $crd.metadata.annotations }}
{{- $state := ternary $early "" (eq $crd.spec.names.kind "ClusterGitLabConnection") }}
{{- if eq $state "applied" }}
{{- $_ := set $crd.metadata "labels" (dict "app.kubernetes.io/managed-by" $.Release.Service) }}
{{- $_ := set $annotations "meta.helm.sh/release-name" $.Release.Name }}
{{- $_ := set $annotations "meta.helm.sh/release-namespace" $.Release.Namespace }}
{{- $_ := set $annotations "helm.sh/hook" "pre-install" }}
{{- end }}
{{- if ne $state "created" }}
---
{{ toYaml $crd }}
{{- end }}
{{- end }}
{{- end }}
