apiVersion: v2
name: crds
description: >-
  The CRD of ClusterGitLabConnection once more, where Helm installs it before it reads the release. So the default
  connection is an ordinary part of the first revision. It is a subchart because only that can depend on crds.install.
type: application
version: 0.1.0
