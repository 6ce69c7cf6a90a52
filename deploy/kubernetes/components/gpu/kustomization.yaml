# Each worker has one GPU, and three threads so that drawing and writing overlap the device's work.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: sirfarm-workers
      spec:
        strategy:
          type: Recreate # a new pod could wait for ever for the GPU of the one that it replaces
        template:
          spec:
            tolerations:
              - { key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }
            containers:
              - name: sirfarm
                resources:
                  requests: { cpu: "3", memory: 12Gi, nvidia.com/gpu: "1" }
                  limits: { cpu: "3", memory: 12Gi, nvidia.com/gpu: "1" }
  - patch: |
      apiVersion: batch/v1
      kind: Job
      metadata:
        name: sirfarm-generate
      spec:
        template:
          spec:
            containers:
              - name: sirfarm
                env:
                  - { name: BACKEND, value: gpu }
