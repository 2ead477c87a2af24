# Publishes the image and the chart for a tag such as v0.1.0.
# Needs the variable REGISTRY (a host and a path) and the secrets REGISTRY_USER and REGISTRY_PASSWORD.
name: release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
jobs:
  release:
    runs-on: ubuntu-latest
    env:
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-go@v5
        with:
          go-version-file: tests/testbed/tools/go.mod
      - uses: azure/setup-helm@v4
      - uses: docker/setup-qemu-action@v3
      - uses: docker/setup-buildx-action@v3
      - name: Check that the tag is the version
        run: |
          grep -qx "appVersion: ${GITHUB_REF_NAME#v}" deploy/helm/glhook/Chart.yaml
      - name: Test
        run: |
          rustup default 1.100
          cargo test --workspace --locked
      - name: Log in
        env:
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          printenv REGISTRY_PASSWORD | docker login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin
          printenv REGISTRY_PASSWORD | helm registry login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin
      - name: Publish the image
        run: docker buildx build --platform linux/amd64,linux/arm64 --push --tag "$REGISTRY/glhook:${GITHUB_REF_NAME#v}" .
      - name: Publish the chart
        run: |
          sed -i "s|^  repository: glhook$|  repository: $REGISTRY/glhook|" deploy/helm/glhook/values.yaml
          helm package deploy/helm/glhook
          helm push "glhook-${GITHUB_REF_NAME#v}.tgz" "oci://$REGISTRY/charts"
