# The Dask Operator runs the scheduler and the workers. Use this over a finished overlay: it copies its pods.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - cluster.yaml
  - network.yaml
patches:
  - target:
      kind: Deployment|Service
      name: sirfarm-scheduler|sirfarm-workers
    patch: |
      apiVersion: v1
      kind: Service
      metadata:
        name: left-out-of-the-output
        annotations:
          config.kubernetes.io/local-config: "true"
  - target: { kind: Deployment, name: sirfarm-scaler }
    patch: |
      - op: replace
        path: /spec/template/spec/containers/0/args
        value: [--name=sirfarm-scaler, --job=sirfarm-generate, --dask-cluster=sirfarm]
  - target: { kind: Role, name: sirfarm-scaler }
    patch: |
      - op: add
        path: /rules/-
        value: { apiGroups: [kubernetes.dask.org], resources: [daskclusters], resourceNames: [sirfarm], verbs: [delete] }
replacements:
  - source: { kind: Deployment, name: sirfarm-scheduler, fieldPath: spec.template.spec }
    targets:
      - select: { kind: DaskCluster }
        fieldPaths: [spec.scheduler.spec]
  - source: { kind: Deployment, name: sirfarm-workers, fieldPath: spec.template.spec }
    targets:
      - select: { kind: DaskCluster }
        fieldPaths: [spec.worker.spec]
