apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: execproof
resources: [namespace.yaml, server.yaml, agent.yaml]
# Name the registry that you pushed the images to.
images:
  - {name: execproof-agent, newName: localhost/execproof-agent, newTag: 0.1.0}
  - {name: execproof-server, newName: localhost/execproof-server, newTag: 0.1.0}
