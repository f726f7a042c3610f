# For a tag such as v1.2.3: the archives, the image and the chart. Every address follows from the repository's own.
name: Release

on:
  push:
    tags: ["v[0-9]*"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  plan:
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    outputs:
      version: ${{ steps.names.outputs.version }}
      image: ${{ steps.names.outputs.image }}
    steps:
      - uses: actions/checkout@v4
      - id: names
        name: Compare Cargo.toml with the tag and the repository
        run: |
          field() { cargo metadata --no-deps --format-version 1 | jq --raw-output ".packages[] | select(.name == \"outbox-relay\").$1"; }
          fail() { echo "::error::$1"; exit 1; }
          version=${GITHUB_REF_NAME#v} address=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY
          [ "$(field version)" = "$version" ] || fail "Set version = \"$version\" in Cargo.toml, and tag again."
          [ "$(field repository)" = "$address" ] ||
            fail "Set repository = \"$address\" in Cargo.toml, so that cargo binstall finds the archives, and tag again."
          printf '%s\n' "version=$version" "image=ghcr.io/${GITHUB_REPOSITORY,,}" >>"$GITHUB_OUTPUT"

  test:
    needs: plan
    uses: ./.github/workflows/ci.yml

  archive:
    needs: test
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    # A binary needs a glibc about as new as the one that it was built with.
    container: rust:1-bookworm
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: scripts/release
      - uses: actions/upload-artifact@v4
        with:
          name: archive-${{ matrix.runner }}
          path: target/dist/*
          if-no-files-found: error

  image:
    needs: [plan, test]
    strategy:
      matrix:
        include:
          - { arch: amd64, runner: ubuntu-24.04 }
          - { arch: arm64, runner: ubuntu-24.04-arm }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    permissions:
      contents: read
      packages: write
    steps:
      - uses: actions/checkout@v4
      - name: Build and push this architecture's image
        env:
          IMAGE: ${{ needs.plan.outputs.image }}:${{ needs.plan.outputs.version }}-${{ matrix.arch }}
          TOKEN: ${{ github.token }}
        run: |
          docker build --file deploy/Dockerfile --tag "$IMAGE" \
            --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
          docker run --rm "$IMAGE" --version
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker push "$IMAGE"

  publish:
    needs: [plan, archive, image]
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    permissions:
      contents: write
      packages: write
    env:
      IMAGE: ${{ needs.plan.outputs.image }}
      VERSION: ${{ needs.plan.outputs.version }}
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: { pattern: archive-*, path: dist, merge-multiple: true }
      - name: Join the two images
        run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker buildx imagetools create --tag "$IMAGE:$VERSION" "$IMAGE:$VERSION"-{amd64,arm64}
      - name: Push the chart, which names that image
        run: |
          sed --in-place "s|^  repository: .*|  repository: $IMAGE|" deploy/helm/outbox-relay/values.yaml
          helm package deploy/helm/outbox-relay --version "$VERSION" --app-version "$VERSION" --destination dist
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm push "dist/outbox-relay-$VERSION.tgz" "oci://${IMAGE%/*}/charts"
      - name: Publish the archives
        run: |
          options=(--verify-tag --notes "See [the changelog]($GITHUB_SERVER_URL/$GITHUB_REPOSITORY/blob/v$VERSION/CHANGELOG.md).")
          [[ $VERSION != *-* ]] || options+=(--prerelease)
          gh release create "v$VERSION" "${options[@]}" dist/*
