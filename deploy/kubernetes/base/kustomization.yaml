# Incomplete without a place for the store: apply one of the overlays beside this folder.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - settings.yaml
  - scheduler.yaml
  - workers.yaml
  - job.yaml
  - network.yaml
configMapGenerator:
  - name: sirfarm-recipe
    files:
      - recipe.toml # list the recipe's input files here too
patches:
  - path: pod.yaml
    target:
      kind: Deployment|Job
labels:
  - pairs:
      app.kubernetes.io/name: sirfarm
    includeSelectors: true
