# The store is in a bucket, whose keys the Job, the workers and the shell get from the Secret sirfarm-s3.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - network.yaml
patches:
  - target:
      name: sirfarm-workers|sirfarm-generate|sirfarm-shell
    patch: |
      - op: add
        path: /spec/template/spec/containers/0/envFrom/-
        value:
          secretRef: { name: sirfarm-s3 }
