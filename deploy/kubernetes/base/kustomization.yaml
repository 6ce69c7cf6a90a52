# Incomplete without a place for the store: apply one of the overlays beside this folder.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - settings.yaml
  - scheduler.yaml
  - workers.yaml
  - job.yaml
  - scaler.yaml
  - shell.yaml
  - network.yaml
configMapGenerator:
  - name: sirfarm-recipe
    files:
      - recipe.toml # list the recipe's input files here too
    options:
      labels:
        app.kubernetes.io/component: generate # so that it is deleted with the Job
patches:
  - path: pod.yaml
    target:
      kind: Deployment|Job
  - path: dask-pod.yaml
    target:
      kind: Deployment|Job
      name: sirfarm-scheduler|sirfarm-workers|sirfarm-generate
  - target: # the only pod that may call the Kubernetes API
      kind: Deployment
      name: sirfarm-scaler
    patch: |
      - { op: replace, path: /spec/template/spec/automountServiceAccountToken, value: true }
labels:
  - pairs:
      app.kubernetes.io/name: sirfarm
    includeSelectors: true
