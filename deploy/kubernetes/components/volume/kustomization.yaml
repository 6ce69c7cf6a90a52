# The store is on a volume that the Job, the workers and the shell mount at the same path.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target:
      name: sirfarm-workers|sirfarm-generate|sirfarm-shell
    patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: writers
      spec:
        template:
          spec:
            containers:
              - name: sirfarm
                volumeMounts:
                  - { name: data, mountPath: /data }
            volumes:
              - name: data
                persistentVolumeClaim: { claimName: sirfarm-data }
  - patch: |
      apiVersion: batch/v1
      kind: Job
      metadata:
        name: sirfarm-generate
      spec:
        template:
          spec:
            initContainers:
              - name: check # input files too large for a ConfigMap are on the volume
                volumeMounts:
                  - { name: data, mountPath: /data }
