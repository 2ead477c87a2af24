# A changed Secret alone moves no generation, so Flux would judge the commit by the old status. A generated Secret has a
# hash in its name, and the component puts that name into the webhook: so Flux waits until GitLab has the new value.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
components:
  - ../../kustomize # your copy of deploy/kustomize
resources:
  - ci.yaml
secretGenerator:
  - name: ci
    envs: [ci.env] # encrypt it with SOPS, and give the Kustomization spec.decryption
