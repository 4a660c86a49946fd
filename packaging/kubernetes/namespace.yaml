apiVersion: v1
kind: Namespace
metadata:
  name: execproof
  labels:
    # For the agent. The server would pass `restricted`.
    pod-security.kubernetes.io/enforce: privileged
