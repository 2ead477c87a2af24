- id: glhook-validate
  name: glhook validate
  description: Checks glhook's manifests, with no GitLab, token or Secret
  language: rust
  entry: glhook validate -f
  files: (?i)\.(ya?ml|json)$
  exclude: (?i)(^|/)(\.[^/]*|kustomization\.[^/]*)$
  # In one run, so that an object which two files define is found.
  require_serial: true
