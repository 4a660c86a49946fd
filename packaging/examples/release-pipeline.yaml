# A GitHub Actions workflow that holds a release until its image has run in staging.
# The runner needs the `execproof` package and a route to the server. The secret is the `context` field of:
#
#   execproof token create --role reader --environment staging --json
name: release
on:
  workflow_dispatch:
    inputs:
      digest: {description: The manifest digest of the image that is in staging, required: true}
permissions:
  contents: read
jobs:
  gate:
    runs-on: self-hosted
    env:
      DIGEST: ${{ inputs.digest }}
      EXECPROOF_CONTEXT: ${{ secrets.EXECPROOF_CONTEXT }}
    steps:
      - name: Wait for proof that it ran
        run: execproof gate --artifact "$DIGEST" --environment staging --wait --timeout 15m
      - name: Seal that proof for the auditors
        run: execproof bundle export --artifact "$DIGEST" --environment staging --out evidence.tar.gz
      - uses: actions/upload-artifact@v4
        with: {name: evidence, path: evidence.tar.gz}
  # Give the job that deploys to production `needs: gate`.
