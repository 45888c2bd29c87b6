# kubectl apply -k deploy/kubernetes, after the steps in docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: abcdist
resources:
  - namespace.yaml
  - settings.yaml
  - scheduler.yaml
  - workers.yaml
  - network-policy.yaml
images:
  # Put the image that you pushed here. This name resolves nowhere, on purpose.
  - name: abcdist
    newName: registry.invalid/abcdist
    newTag: local
