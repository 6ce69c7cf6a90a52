# CPU workers, and a store on a shared volume.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
components:
  - ../components/volume
images:
  - { name: sirfarm, newName: registry.example.com/sirfarm, newTag: 0.1.0 }
configMapGenerator:
  - name: sirfarm-settings
    behavior: merge
    literals:
      - STORE=/data/dataset.zarr
