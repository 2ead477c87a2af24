# Add this to `components`, and Kustomize renames glhook's references along with what they name: for secretGenerator,
# configMapGenerator, namePrefix and nameSuffix.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
configurations:
  - name-references.yaml
