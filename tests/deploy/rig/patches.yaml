# Added to each overlay's kustomization.yaml, so that all pods fit on two cores and compile the kernels once.
patches:
  - target: { name: sirfarm-scheduler|sirfarm-workers|sirfarm-generate, kind: Deployment|Job }
    patch: |
      - { op: replace, path: /spec/template/spec/containers/0/resources/requests, value: { cpu: 200m, memory: 512Mi } }
  - patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata: { name: sirfarm-workers }
      spec:
        template:
          spec:
            containers:
              - name: sirfarm
                env:
                  - { name: NUMBA_CACHE_DIR, value: /kernels }
                volumeMounts:
                  - { name: kernels, mountPath: /kernels }
                  - { name: tickets, mountPath: /tickets }
            volumes:
              - { name: kernels, hostPath: { path: /var/lib/rig/kernels } }
              - { name: tickets, hostPath: { path: /var/lib/rig/tickets } }
