# CPU workers, and a store in a bucket.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
components:
  - ../components/s3
images:
  - { name: sirfarm, newName: registry.example.com/sirfarm, newTag: 0.1.0 }
configMapGenerator:
  - name: sirfarm-settings
    behavior: merge
    literals:
      - STORE=s3://my-bucket/dataset.zarr
