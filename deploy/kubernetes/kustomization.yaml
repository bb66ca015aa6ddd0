apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: twotier
resources:
  - user.yaml
  - caller.yaml
  - gateway.yaml
  - network-policy.yaml
images:
  # Add `newName` with the repository that you pushed the image to.
  - name: twotier
    newTag: 0.3.0
