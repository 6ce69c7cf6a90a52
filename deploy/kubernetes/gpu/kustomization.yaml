# GPU workers, and a store on a shared volume. For a bucket, use the component s3 and an s3:// STORE.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
components:
  - ../components/volume
  - ../components/gpu
images:
  - { name: sirfarm, newName: registry.example.com/sirfarm-gpu, newTag: 0.1.0 }
configMapGenerator:
  - name: sirfarm-settings
    behavior: merge
    literals:
      - STORE=/data/dataset.zarr
