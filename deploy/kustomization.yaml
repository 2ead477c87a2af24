apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - install.yaml
# No image is published. Name your own here, or in an overlay:
# images:
#   - name: glhook
#     newName: registry.example.com/glhook
